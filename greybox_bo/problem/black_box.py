"""`BlackBox`: a unit that can be run alone, as the user declares it."""

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Component
from greybox_bo.problem import declaration
from greybox_bo.problem.declaration import INPUTS, Intermediate, changed, expand_intermediates


class BlackBox:
    """One unit that can be run alone: inputs in, outputs out. It goes among `intermediates`.

    The search solves the rest of the flowsheet around it, recycles included.

    Args:
        name: its key in the dict of functions that `Study.optimize` takes, and its name in tables.
        inputs: all that its outputs depend on: decisions, conditions, states such as its inlet's
            flows, other intermediates, named Expressions or Ports.
        outputs: what a run gives: Vars, named Expressions and Ports, each bare or in an
            `Intermediate`. An `Intermediate` may list those of the `inputs` that it depends on.
        cost: of one run, in any unit that all black boxes share.

    Raises:
        ProblemError: if an argument is not of that kind.

    Examples:
        A reactor in a recycle, whose inlet flow the white box works out:

        >>> import pyomo.environ as pyo
        >>> import greybox_bo as gbo
        >>> m = pyo.ConcreteModel()
        >>> m.T, m.conversion = pyo.Var(bounds=(300, 400)), pyo.Var(bounds=(0, 1), initialize=0.5)
        >>> m.inlet = pyo.Var(initialize=100)
        >>> m.mixer = pyo.Constraint(expr=m.inlet == 100 + 0.8 * (1 - m.conversion) * m.inlet)
        >>> m.cost = pyo.Objective(expr=m.inlet * (m.T - 290))
        >>> reactor = gbo.BlackBox("reactor", inputs=[m.T, m.inlet], outputs=[m.conversion])
        >>> run = gbo.Study(gbo.Problem(m, [m.T], [reactor])).ask_black_box()
        >>> run.black_box, list(run.inputs), round(run.inputs["inlet"])
        ('reactor', ['T', 'inlet'], 167)
    """

    def __init__(self, name: str, inputs: object, outputs: object, *, cost: float = 1) -> None:
        if not isinstance(name, str) or not name or name != name.strip():
            raise ProblemError(
                f"a BlackBox's name is a text without spaces at its ends, not {name!r}. Write "
                "BlackBox('reactor', inputs, outputs)."
            )
        if not declaration.is_positive_number(cost):
            raise ProblemError(
                f"black box '{name}': cost={cost!r} is no positive number. Give the cost of one "
                "run, such as its minutes."
            )
        self.name, self.cost = name, float(cost)
        given = declaration.members(inputs, f"an input of black box '{name}'", INPUTS)
        self.inputs = list({id(part): part for part in given}.values())
        outputs = expand_intermediates(outputs)
        if not self.inputs or not outputs:
            missing = "outputs" if self.inputs else "inputs"
            raise ProblemError(f"black box '{name}' has no {missing}. List at least one Var.")
        for y in outputs:
            if extra := [u for u in y.inputs or () if all(u is not own for own in self.inputs)]:
                raise ProblemError(
                    f"'{y.name}' has the input '{extra[0].name}', which its black box '{name}' "
                    "lacks. List it there too."
                )
        self.outputs = [changed(y, inputs=y.inputs or self.inputs, black_box=name) for y in outputs]

    def __repr__(self) -> str:
        inputs, outputs = (", ".join(v.name for v in part) for part in (self.inputs, self.outputs))
        return f"BlackBox({self.name!r}, [{inputs}], [{outputs}], cost={self.cost:g})"


def rebound(box: BlackBox, inputs: list[Component], intermediates: list[Intermediate]) -> BlackBox:
    """The same black box with these `inputs`, and with its own among these `intermediates`."""
    outputs = [y for y in intermediates if y.black_box == box.name]
    if not outputs:
        raise ProblemError(
            f"the model already determines every output of black box '{box.name}'. Deactivate the "
            "unit, or those of its equations that are to be learned."
        )
    if fixed := [part for part in inputs if part.ctype is pyo.Var and part.fixed]:
        raise ProblemError(
            f"input '{fixed[0].name}' of black box '{box.name}' is fixed, so nothing can be "
            "learned about it. Drop it from `inputs`, or list it under decisions or conditions."
        )
    return changed(box, inputs=inputs, outputs=outputs)
