"""A formulation, compiled to be completed and evaluated at many points at once."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from greybox_bo.errors import ProblemError
from greybox_bo.model.fit import Surrogates
from greybox_bo.model.formulation import Formulation
from greybox_bo.nlp.equations.continuation import solve_or_walk
from greybox_bo.nlp.equations.reduced import ReducedModel
from greybox_bo.nlp.equations.square import SquareSystem, starting_values
from greybox_bo.nlp.equations.structure import solve_order
from greybox_bo.nlp.solver import feasible_path
from greybox_bo.nlp.translation.compiled import CompiledModel, Original, Row, row_bounds
from greybox_bo.nlp.types import Component, Var
from greybox_bo.problem.stand_ins import blocks_around
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution

VALUES_AT_ONCE = 4_000_000  # points times slots, which bounds the memory

Origin = tuple[np.ndarray, np.ndarray]  # a solved point and its states, or a row for each


class CompiledFormulation:
    """A point is the decisions followed by `nlp.free`; all other variables follow from it.

    Its states are the values of the white box's variables, from which Newton's method finds that
    solution again at once. A model in closed form needs none.
    """

    def __init__(self, nlp: Formulation, domain: Domain) -> None:
        self.nlp, self.block, self.domain = nlp, nlp.block, domain
        original = Original(nlp.white.compiled, nlp.clones) if nlp.form == "reusable" else None
        self.compiled = compiled = CompiledModel(nlp.model, original=original)
        compiled.translator.forget_nodes()
        self.free = compiled.slots(nlp.x + nlp.free)
        free, is_free = set(self.free.tolist()), compiled.translator.is_free
        unknowns = sorted(compiled.in_use - free)
        equations = [r for r in compiled.rows if r.is_equality and not free.issuperset(r.variables)]
        blocks = solve_order(equations, unknowns)
        if blocks is None:
            raise ProblemError(
                "with the GPs in place the model's equations are singular. Check for a variable "
                "that cancels out of its own equation."
            )
        taken = set(equations)
        self._limit_rows = [row for row in compiled.rows if row.variables and row not in taken]

        # Variables of the white box start from an earlier solution, and keep their bounds.
        slot_of = {id(compiled.variables[s]): s for s in unknowns if s in compiled.variables}
        pairs = [(s, slot_of.get(id(v))) for s, v in [*nlp.variable.items(), *nlp.copies]]
        known = np.array([pair for pair in pairs if pair[1] is not None], dtype=int)
        self._origins, self._twins = known.reshape(-1, 2).T
        self._bounds = compiled.variable_bounds()
        guides = self._bounds[0].copy(), self._bounds[1].copy()
        states = ~np.isin(self._origins, nlp.white.y)
        for guide, bound in zip(guides, nlp.white.newton_bounds, strict=True):
            guide[self._twins[states]] = bound[self._origins[states]]
        self.system = SquareSystem(compiled, blocks, guides)
        if self.system.is_explicit:
            self._origins, self._twins = self._origins[:0], self._twins[:0]
        self._start = starting_values(compiled, guides)
        sources = compiled.translator.sources
        given = [s for s in range(compiled.size) if sources[s].is_parameter_type()]
        self._parameters = [s for s in given if not is_free[s] and self._is_ours(sources[s])]

    def update(self, gps: Surrogates, solutions: Sequence[Solution]) -> None:
        """Take in refitted GPs and the solutions to start from."""
        for name, embedding in self.nlp.gp.items():
            embedding.update(gps[name])
        self.read_parameters()
        white = self.nlp.white
        known = np.array([white.start] if self.system.is_explicit else white.known(solutions))
        self.known: Origin = known[:, white.x], known[:, self._origins]
        # For each limit, the narrowest tolerance with which it has been judged.
        judged = [solution.tolerances for solution in solutions if solution.exists]
        self._tolerances = np.min(judged or [np.array([g.allowance for g in white.limits])], axis=0)

    def read_parameters(self) -> None:
        """Take in new values of the block's Params."""
        sources = self.compiled.translator.sources
        self._start[self._parameters] = [sources[slot].value for slot in self._parameters]

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on a point. A search may narrow `domain`."""
        own = np.zeros(len(self.nlp.free))
        return np.append(self.domain.lower, own), np.append(self.domain.upper, own + 1)

    @cached_property
    def solved_slots(self) -> list[int]:
        """The white box's slots whose Vars this model solves for."""
        variables = self.compiled.variables
        solved = {id(variables[s]) for s in self.system.unknowns.tolist() if s in variables}
        return [slot for slot, variable in self.nlp.variable.items() if id(variable) in solved]

    def padded(self, points: np.ndarray) -> np.ndarray:
        """With the formula's own variables in the middle of their range, if they are left out."""
        return np.hstack([points, np.full((len(points), len(self.free) - points.shape[1]), 0.5)])

    def states(self, values: np.ndarray) -> np.ndarray:
        """The states in solved `values`, (N, slots) or (slots,)."""
        return values[..., self._twins]

    def present_states(self) -> np.ndarray:
        """The states that the Pyomo model holds."""
        return np.array(
            [self.compiled.variables[slot].value for slot in self._twins.tolist()], float
        )

    def start_from(self, point: np.ndarray, states: np.ndarray) -> None:
        """Until the next `update`, solve every point from this one."""
        self.known = point[None], states[None]

    def complete(
        self, points: np.ndarray, origin: Origin | None = None, walks: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values (N, slots) that solve the model's equations, and for which points they do.

        They are solved from the nearest `origin`, or else known solution. Of the points at
        which Newton's method fails, at most `walks` are walked to. `points` may leave out the
        formula's own variables.
        """
        if not len(points):
            return np.empty((0, self.compiled.size)), np.empty(0, dtype=bool)
        known, states = self.known if origin is None else map(np.atleast_2d, origin)
        nearest = np.zeros(len(points), dtype=int)
        if len(known) > 1:
            nearest = self.domain.nearest(points[:, : len(self.nlp.x)], known)[0]
        values = self._starting_values(points, states[nearest])

        def walk_from(rows: np.ndarray) -> np.ndarray:
            return self._starting_values(known[nearest[rows]], states[nearest[rows]])

        walks = len(points) if walks is None else walks
        return values, solve_or_walk(self.system, values, walk_from, walks)

    def batches(self, points: np.ndarray) -> list[np.ndarray]:
        """The points in parts small enough to complete at once."""
        size = max(VALUES_AT_ONCE // self.compiled.size, 1)
        return np.split(points, range(size, len(points), size))

    def read(
        self, points: np.ndarray, variables: Iterable[Var], walks: int | None = None
    ) -> np.ndarray:
        """These variables at these points, (N, variables)."""
        slots, parts = self.slots(variables), self.batches(points)
        return np.vstack([self.complete(part, None, walks)[0][:, slots] for part in parts])

    def load(self, point: np.ndarray) -> None:
        """Initialise the Pyomo model at this point."""
        values = self.complete(point[None])[0][0]
        self.compiled.load(np.where(np.isfinite(values), values, self._start))

    def mark_feasible_path(self) -> None:
        """Leave word in the Pyomo model, so that greybox_ipopt can solve it as a step does."""
        rows = [row for block in self.system.blocks for row in block.rows if row.is_constraint]
        feasible_path.mark(self.block, self.nlp.x + self.nlp.free, [r.source for r in rows])

    def slots(self, variables: Iterable[Var]) -> list[int]:
        return [self.compiled.translator.slot(variable) for variable in variables]

    def _starting_values(self, points: np.ndarray, states: np.ndarray) -> np.ndarray:
        values = np.tile(self._start, (len(points), 1))
        values[:, self.free[: points.shape[1]]] = points
        if not self.system.is_explicit:
            values[:, self._twins] = states
            self._gp_sites.solve(values)
        return values

    @cached_property
    def reduced(self) -> ReducedModel:
        return ReducedModel(self.compiled, self.system, self.free, self._limit_rows, self._bounded)

    @property
    def limit_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the outputs of `reduced` that follow the objective.

        Each is widened by the tolerance with which a trial is judged, so that the two agree.
        """
        bounds, (number, side, output) = self.written_bounds.copy(), self._white_inequalities
        bounds[side, output] += (2 * side - 1) * self._tolerances[number]
        return bounds[0], bounds[1]

    @cached_property
    def is_strict(self) -> np.ndarray:
        """Which of those outputs must hold at every suggestion, yet are unknown to the domain."""
        number, _, output = self._white_inequalities
        strict = np.zeros(self.written_bounds.shape[1], dtype=bool)
        strict[output[np.isin(number, self.domain.implicit_limits)]] = True
        return strict

    @cached_property
    def written_bounds(self) -> np.ndarray:
        """The `limit_bounds` without any tolerance, (2, outputs)."""
        return np.hstack([row_bounds(self._limit_rows), np.array(self._bounds)[:, self._bounded]])

    @cached_property
    def _white_inequalities(self) -> np.ndarray:
        """Those of the `white_limits` that are no side of an equation."""
        equations = [i for i, row in enumerate(self._limit_rows) if row.is_equality]
        return self.white_limits[:, ~np.isin(self.white_limits[2], equations)]

    @cached_property
    def white_limits(self) -> np.ndarray:
        """(3, n): a limit's number in the white box, its side (1: upper), and its output."""
        nlp, variables = self.nlp, self.compiled.variables
        holders = [row.source for row in self._limit_rows]
        holders += [variables.get(slot) for slot in self._bounded.tolist()]
        output, found = {id(holder): i for i, holder in enumerate(holders)}, []
        for number, limit in enumerate(nlp.white.limits):
            if number in nlp.constraints:  # rewritten as g <= 0
                holder, is_upper = nlp.block.limit[limit.name], True
            else:
                holder, is_upper = nlp.clone_of(limit.component), limit.sign > 0
            if id(holder) in output:
                found.append((number, is_upper, output[id(holder)]))
        return np.array(found, dtype=int).reshape(-1, 3).T

    @cached_property
    def _bounded(self) -> np.ndarray:
        unknowns = self.system.unknowns
        return unknowns[np.isfinite(self._bounds)[:, unknowns].any(axis=0)]

    @cached_property
    def _gp_sites(self) -> SquareSystem:
        """Only the GPs, at the states' starting values: a consistent start for a recycle."""
        sites = self.nlp.sites + (self.nlp.laws.sites if self.nlp.laws else [])
        owners = {id(site.scaled_input) for site in sites} | {id(site.latent) for site in sites}

        def belongs(row: Row) -> bool:
            if isinstance(source := row.source, tuple):
                return id(source[0]) in owners
            return source is not None and not owners.isdisjoint(
                (id(source.parent_component()), id(source.parent_block()))
            )

        rows = [row for row in self.compiled.rows if belongs(row)]
        ends = [part for site in sites for part in (site.latent.inputs, site.latent.outputs)]
        blocks = solve_order(rows, self.slots(v for part in ends for v in part.values()))
        assert blocks is not None
        return SquareSystem(self.compiled, blocks, self._bounds)

    def _is_ours(self, source: Component) -> bool:
        return any(block is self.block for block in blocks_around(source))
