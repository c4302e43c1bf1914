"""Explain why a model's equations do not determine its states, or have no solution."""

from collections.abc import Iterable
from typing import Any

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.equations.structure import EquationBlock, incidence
from greybox_bo.nlp.translation.compiled import CompiledModel, Row
from greybox_bo.nlp.types import Var
from greybox_bo.problem.stand_ins import blocks_around

MOST_NAMES = 8


def listing(components: Iterable[Any]) -> str:
    """The first few names, quoted. Whatever is no Pyomo component, such as None, is skipped."""
    names = [f"'{component.name}'" for component in components if hasattr(component, "ctype")]
    more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    return ", ".join(names[:MOST_NAMES]) + more


def no_solution(block: EquationBlock, variables: dict[int, Var]) -> str:
    """Name the failing equations and their unknowns; if they are many, the units they are in."""
    equations = [row.source for row in block.rows if row.is_constraint]
    if len(equations) <= MOST_NAMES:
        unknowns = listing(variables.get(slot) for slot in block.unknowns)
        return f"the white box has no solution for {unknowns} in {listing(equations)}"
    paths = [[*reversed(blocks_around(c)), c.parent_component()] for c in equations]
    for level in zip(*paths, strict=False):
        parts = {id(part): part for part in level}
        if len(parts) > 1:
            break
    names = listing(sorted(parts.values(), key=str))
    return f"the white box has no solution for the {len(equations)} coupled equations of {names}"


def degrees_of_freedom(compiled: CompiledModel, rows: list[Row], states: list[int]) -> ProblemError:
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
    from scipy.sparse import coo_matrix

    equations, unknowns = dulmage_mendelsohn(coo_matrix(incidence(rows, states)))
    variables = compiled.variables
    sentences = []
    if unknowns.unmatched:
        loose = [states[j] for j in unknowns.unmatched + unknowns.underconstrained]
        count = len(unknowns.unmatched)
        names = listing(variables.get(slot) for slot in sorted(loose))
        sentences.append(
            f"nothing determines {names}. Add an equation, fix it, or list it under decisions or "
            "intermediates."
            if len(loose) == 1
            else f"the variables {names} are under-determined by {count}. Add as many equations, "
            "fix as many of them, or list as many under decisions or intermediates."
        )
        sentences[0] += (
            " One that the white box should simply optimise, such as a slack, goes under decisions "
            "as Decision(var, recourse=True)."
        )
    if equations.unmatched:
        surplus = [rows[i] for i in sorted(equations.unmatched + equations.overconstrained)]
        slots = [states[j] for j in unknowns.overconstrained]
        slots = slots or sorted({slot for row in surplus for slot in row.variables})
        sentences.append(
            f"the equations {listing(row.source for row in surplus)} over-determine "
            f"{listing(variables.get(slot) for slot in slots)}: they are "
            f"{len(equations.unmatched)} too many. Deactivate as many (an intermediate needs no "
            "equation), unfix a variable, or write a condition on the decisions in them alone."
        )
    return ProblemError(" Also, ".join(sentences))
