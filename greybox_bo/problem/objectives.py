"""Several objectives, as states of the problem's copy of the model."""

from typing import NamedTuple

import pyomo.environ as pyo

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.types import Block, Objective, Var
from greybox_bo.problem.declaration import listed
from greybox_bo.problem.stand_ins import StandIn, attach

MOST = 3


class Goal(NamedTuple):
    """One of several objectives."""

    objective: Objective
    state: Var  # equal to it
    sign: float  # turns it into a cost


def checked_objectives(model: Block, given: object) -> list[Objective]:
    """The scalar Objectives in the `objectives` of a `Problem`."""
    if given is None:
        return []
    found: list[Objective] = []
    for part in listed(given):
        if getattr(part, "ctype", None) is not pyo.Objective or part.model() is not model:
            raise ProblemError(
                f"'{getattr(part, 'name', part)}' is listed under objectives, but is no Objective "
                "of this model. Add it as one, with its sense."
            )
        found += part.values() if part.is_indexed() else [part]
    if not 0 < len(set(map(id, found))) == len(found) <= MOST:
        raise ProblemError(
            f"objectives lists {[part.name for part in found]}. List two or three, each once, and "
            "write any others as constraints."
        )
    return found


def add_goals(model: Block, objectives: list[Objective]) -> list[Goal]:
    """Leave one active Objective: the only one listed, or else the sum of their costs.

    That sum has a value just where all of them have. No step minimises it.
    """
    if not objectives:
        return []
    for objective in list(model.component_data_objects(pyo.Objective, active=True)):
        objective.deactivate()
    if len(objectives) == 1:
        objectives[0].activate()
        return []
    block = attach(model, "goals", pyo.Block(concrete=True))
    block.value_of = pyo.ConstraintList()
    goals = []
    for i, objective in enumerate(objectives):
        block.add_component(f"value{i}", state := StandIn(objective.name, objective))
        block.value_of.add(state == objective.expr)
        goals.append(Goal(objective, state, 1.0 if objective.sense == pyo.minimize else -1.0))
    block.all = pyo.Objective(expr=sum(goal.sign * goal.state for goal in goals))
    return goals
