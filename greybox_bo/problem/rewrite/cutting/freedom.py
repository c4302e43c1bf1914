"""Which variables a model's equations leave open, and which can vary once those are given."""

import copy

import casadi as ca
import numpy as np
from scipy.linalg import qr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from greybox_bo.nlp.equations.square import starting_values
from greybox_bo.nlp.translation.compiled import CompiledModel, Row
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.types import Block, Var
from greybox_bo.problem.rewrite.bipartite import Matching

LARGEST_DENSE = 3000  # unknowns, up to which a dense factorisation is worth its time
NO_EFFECT = 1e-10  # of a scaled direction of unit length
NOTHING_NEW = 1e-7  # of a variable's own response


class Freedom:
    """A model's degrees of freedom once `given` are known. Queries may also name `others`."""

    def __init__(self, model: Block, given: list[Var], others: list[Var]) -> None:
        self._compiled = compiled = CompiledModel(model)
        compiled.slots(given + others)
        self._slot = compiled.translator.slot
        self._held = set(map(id, compiled.variables.values()))
        self._given = list(map(self._slot, given))
        self._equations = rows = [row for row in compiled.rows if row.is_equality]
        self._match(self._given, rows)
        pairs = np.array([row.variables for row in rows if self._is_copy(row)], int).reshape(-1, 2)
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(compiled.size,) * 2)
        self._group = connected_components(links, directed=False)[1]

    def give(self, candidates: list[Var]) -> list[Var]:
        """Treat as many candidates as given as the equations allow, in order, and return those."""
        loose = self._loose()
        slots = [slot for slot in map(self._slot, candidates) if slot in loose]
        trial = self._matching.copy()
        if not all(trial.add([slot]) for slot in slots):
            rows = list(filter(None, map(self._matching.equation_of.get, sorted(loose))))
            sound = _independent(self._compiled, rows, sorted(loose), slots)
            slots.sort(key=lambda slot: slot not in sound)
        taken = {slot for slot in slots if self._matching.add([slot])}
        return [variable for variable in candidates if self._slot(variable) in taken]

    def copy(self) -> "Freedom":
        """A copy on which `give` can be tried without changing this one."""
        other = copy.copy(self)
        other._matching = self._matching.copy()
        return other

    def upstream_of(self, known: list[Var], unneeded: list[Var]) -> "Freedom":
        """A fresh copy with `known` given too, and without the equations that hold `unneeded`."""
        other, cut = copy.copy(self), set(map(self._slot, unneeded)) - set(self._given)
        rows = [row for row in self._equations if cut.isdisjoint(row.variables)]
        other._match(self._given + list(map(self._slot, known)), rows)
        return other

    def undetermined(self) -> list[Var]:
        """The Vars of which any one could still be given a value."""
        variables = self._compiled.variables
        return [variables[slot] for slot in sorted(self._loose()) if slot in variables]

    def varying(self, sources: list[Var]) -> set[int]:
        """The ids of the Vars that depend on these, or are not determined."""
        slots = self._matching.downstream(map(self._slot, sources)) | self._loose()
        return {id(v) for slot, v in self._compiled.variables.items() if slot in slots}

    def holds(self, variable: Var) -> bool:
        """Whether this Var is in the equations, or was passed to the constructor."""
        return id(variable) in self._held

    def are_equal(self, first: Var, second: Var) -> bool:
        """Whether a chain of equations of the form a = b joins two Vars, as Arcs do."""
        return bool(self._group[self._slot(first)] == self._group[self._slot(second)])

    def _match(self, given: list[int], rows: list[Row]) -> None:
        self._matching = Matching[Row]()
        for slot in given:
            self._matching.add([slot])
        for row in rows:
            self._matching.add(row.variables, row)

    def _loose(self) -> set[int]:
        free = np.flatnonzero(self._compiled.translator.is_free).tolist()
        return self._matching.downstream(s for s in free if s not in self._matching.equation_of)

    def _is_copy(self, row: Row) -> bool:
        if row.gradient is None or len(row.variables) != 2 or len(row.slots) != 2:
            return False
        if not row.gradient.is_constant() or not ca.sum1(row.gradient).is_zero():
            return False
        symbols = self._compiled.translator.stack(row.variables)
        return bool(ca.substitute(row.body, symbols, ca.SX.zeros(2)).is_zero())


def _independent(
    compiled: CompiledModel, rows: list[Row], slots: list[int], candidates: list[int]
) -> set[int]:
    """The candidates that `rows` leave free to differ from those before them, by the numbers.

    The pattern of the equations cannot show that two reactants always change together. `slots`
    are the unknowns, which outnumber the rows and include the candidates.
    """
    if not rows or len(slots) > LARGEST_DENSE:
        return set(candidates)
    values = starting_values(compiled, compiled.variable_bounds())
    # Default values are often alike or zero, and so would hide a dependence.
    nudge = np.random.default_rng(0).uniform(1e-3, 1e-2, len(slots))
    values[slots] = np.where(values[slots] == 0, nudge, values[slots] * (1 - nudge))
    system, column = RowSet(compiled.translator, rows), np.full(compiled.size, -1)
    column[slots] = np.arange(len(slots))
    with np.errstate(all="ignore"):
        entries = system.linearise(values[None])[1][0]
    own = (column[system.jacobian_slots] >= 0) & np.isfinite(entries)
    jacobian = np.zeros((len(rows), len(slots)))
    jacobian[system.jacobian_rows[own], column[system.jacobian_slots[own]]] = entries[own]
    for axis in (0, 1) * 5:
        largest = np.abs(jacobian).max(axis=axis, keepdims=True)
        jacobian /= np.sqrt(np.where(largest > 0, largest, 1.0))
    responses = qr(jacobian.T)[0][:, len(rows) :]  # of each unknown, along each free direction
    found, taken = set(), np.empty((0, responses.shape[1]))
    for slot in candidates:
        response = responses[column[slot]]
        new = response - taken.T @ (taken @ response)
        if np.linalg.norm(new) > max(NO_EFFECT, NOTHING_NEW * float(np.linalg.norm(response))):
            found.add(slot)
            taken = np.vstack([taken, new / np.linalg.norm(new)])
    return found
