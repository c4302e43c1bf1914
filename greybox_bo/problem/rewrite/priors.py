"""A Var for the value of each shortcut model, in the problem's copy of the model."""

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block
from greybox_bo.problem.declaration import Intermediate, changed
from greybox_bo.problem.stand_ins import StandIn, attach, is_empty, variables_in


def add_priors(model: Block, intermediates: list[Intermediate]) -> list[Intermediate]:
    """Add a state that equals each prior. Return the intermediates with those as their priors."""
    if not (listed := [y for y in intermediates if y.prior is not None]):
        return intermediates
    block = attach(model, "priors", pyo.Block(concrete=True))
    block.value_of = pyo.Constraint(pyo.Any)
    states = {}
    for i, y in enumerate(listed):
        if is_empty(y.prior):
            raise ProblemError(f"the prior of '{y.name}', '{y.prior.name}', is empty. Set it.")
        if any(variable is y.var for variable in variables_in(y.prior)):
            raise ProblemError(
                f"the prior of '{y.name}' holds '{y.name}' itself. Write it in what the unit is "
                "given; an implicit shortcut model needs Vars and equations of its own."
            )
        block.add_component(f"value{i}", value := StandIn(f"prior of {y.name}", y.prior))
        block.value_of[y.name] = value == y.prior
        states[y] = value
    return [changed(y, prior=states.get(y)) for y in intermediates]
