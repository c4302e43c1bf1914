"""Which members of the cut units' outlets are learned, so that each unit keeps its own unknowns."""

from typing import NamedTuple

from greybox_bo.nlp.types import Var
from greybox_bo.problem.rewrite.cutting.freedom import Freedom


class CutUnit(NamedTuple):
    """The Vars in what a unit is given, and those for the members of its outlets.

    Attributes:
        members: one for each member, in the order of the declaration.
        outlets: those, and the Vars that they stand for.
    """

    inlets: list[Var]
    members: list[Var]
    outlets: list[Var]


def learned_members(freedom: Freedom, units: list[CutUnit]) -> list[Var]:
    """Give a value from outside to as many members as the equations leave open.

    In a recycle the equations alone do not say whose they are: two outlets of one unit would fix
    its inlet, and so the outlet of the unit before it. So a member is first taken if it is open
    once its unit's inlet is known. A unit that feeds itself has more, which are open once the other
    units' outlets are known.
    """
    if len(units) < 2:
        return freedom.give([member for unit in units for member in unit.members])
    given_the_inlet, given_the_others = [], []
    for unit in sorted(units, key=lambda unit: not unit.inlets):
        trial = freedom.copy()
        trial.give(unit.inlets)
        given_the_inlet += trial.give(unit.members)
    learned = freedom.give(given_the_inlet)
    if not freedom.undetermined():
        return learned
    for unit in units:
        own = set(map(id, unit.inlets + unit.outlets))
        others = [other for other in units if other is not unit]
        known = [v for other in others for v in other.outlets if id(v) not in own]
        unneeded = [v for other in others for v in other.inlets if id(v) not in own]
        given_the_others += freedom.upstream_of(known, unneeded).give(unit.members)
    learned += freedom.give(given_the_others)
    return learned + freedom.give([member for unit in units for member in unit.members])
