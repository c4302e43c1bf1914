"""Options that the user has fixed: ruled out, required, or only an operating point."""

import logging

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from greybox_bo.nlp.types import Block, Component, Var
from greybox_bo.problem.choice import ChoiceVar
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.rewrite.gdp.routes import INSIDE

logger = logging.getLogger(__name__)


def keep_fixed_options(model: Block, decisions: list[Var]) -> None:
    """Give equal bounds to each binary that is to keep its fixed value, and unfix all.

    If all options of one choice are fixed, they are the operating point, as a fixed decision is.
    """
    for boolean in model.component_data_objects(pyo.BooleanVar, descend_into=INSIDE):
        binary = boolean.get_associated_binary() if boolean.fixed else None
        if binary is not None and not binary.fixed and boolean.value is not None:
            binary.fix(int(boolean.value))
    groups = [variable.binaries for variable in decisions if isinstance(variable, ChoiceVar)]
    listed = {id(v) for v in decisions} | {id(binary) for group in groups for binary in group}
    disjuncts: dict[int, Block] = {}
    for disjunction in model.component_data_objects(Disjunction, descend_into=INSIDE):
        groups.append([disjunct.binary_indicator_var for disjunct in disjunction.disjuncts])
        disjuncts |= {id(d.binary_indicator_var): d for d in disjunction.disjuncts}
    kept = {
        id(binary): binary
        for group in groups
        if not all(binary.fixed for binary in group)
        for binary in group
        if binary.fixed and binary.value is not None and id(binary) in listed
    }
    named: dict[int, list[Component]] = {0: [], 1: []}  # by the value that they keep
    for key, binary in kept.items():
        binary.bounds = (value := round(binary.value)), value
        if key not in disjuncts or disjuncts[key].active:  # a deactivated one needs no notice
            named[value].append(disjuncts.get(key, binary))
    for binary in (binary for group in groups for binary in group if id(binary) in listed):
        binary.unfix()
    verbs = {0: "never", 1: "always"}
    if said := [f"{verbs[v]} chooses {listing(parts)}" for v, parts in named.items() if parts]:
        logger.warning(
            "since you have fixed them, the search %s. Unfix an option to leave it open.",
            " and ".join(said),
        )
