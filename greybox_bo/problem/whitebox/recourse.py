"""What the white box chooses once the results are known: its slacks, and its places on steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import EquationBlock, downstream
from greybox_bo.nlp.nonsmooth.program import Program, Row, Unfolding, is_number
from greybox_bo.nlp.nonsmooth.search import minimise
from greybox_bo.nlp.translation.compiled import is_equality
from greybox_bo.nlp.types import Constraint, Expression, Var
from greybox_bo.problem.rewrite.gdp.disjunctions import ROOM
from greybox_bo.problem.rewrite.piecewise import StepPosition
from greybox_bo.problem.whitebox.domain import Domain
from greybox_bo.problem.whitebox.equations import Solution, WhiteBox
from greybox_bo.problem.whitebox.limits import TOLERANCE, Limit

PROBES = 32  # points at which the two ends of a step are compared
Score = Callable[[Solution, float], float | None]  # given the program's cost; None rejects it


class Recourse:
    """Optimises slacks and steps. The constructor sets each step to the end that costs less.

    Attributes:
        slacks, steps: their slots.
        moving: those slots, and all that follow from them.
    """

    def __init__(self, white: WhiteBox, domain: Domain) -> None:
        self.white = white
        variables = white.compiled.variables
        self.slacks = white.x[domain.is_recourse].tolist()
        self.steps = [slot for slot, v in variables.items() if isinstance(v, StepPosition)]
        self.moving = downstream(white.blocks, self.slacks + self.steps)
        self.blocks = [block for block in white.blocks if block.unknowns[0] in self.moving]
        self._given = np.setdiff1d(white.system.unknowns, list(self.moving))
        for slot in self.steps:
            self._take_the_better_end(slot, domain)

    @cached_property
    def system(self) -> SquareSystem:
        return SquareSystem(self.white.compiled, self.blocks, self.white.newton_bounds)

    def best(self, solution: Solution) -> Solution:
        """The solution with the least cost that keeps the limits, or else breaks them least."""
        if not self.moving or not np.isfinite(solution.values[self._given]).all():
            return solution
        choice = _Choice(self, solution)
        if not choice.variables:
            return solution
        found, has_succeeded = choice.cheapest(np.zeros(len(solution.limits)))
        if found is None and (nearest := choice.least_violation()) is not None:
            found, has_succeeded = choice.cheapest(np.fmax(nearest.limits, 0.0))
            found, has_succeeded = found or nearest, has_succeeded and found is not None
        if not self.slacks:
            return found or solution
        is_settled = found is not None and has_succeeded and not choice.unfolding.has_staircase
        return replace(found or solution, is_settled=is_settled, slack_limits=choice.limits)

    def _take_the_better_end(self, slot: int, domain: Domain) -> None:
        """Fix the value on a step for the search, since an integer or a bound hits it exactly."""
        white, position = self.white, self.white.compiled.variables[slot]
        count = white.system.affordable(PROBES)
        known = white.known(())[0]
        points = domain.from_unit(np.random.default_rng(0).random((count, len(white.x))))
        costs = []
        for end in (0, 1):
            values = np.tile(known, (count, 1))
            values[:, white.x], values[:, slot] = points, end
            values[:, white.compiled.translator.slot(position.reach)] = math.inf
            white.system.solve(values)
            costs.append([white.sign * found.objective for found in white.solutions(values)])
        if gain := np.nansum(np.sign(np.subtract(costs[0], costs[1]))):
            position.fix(end := int(gain > 0))
            white.start[slot] = known[slot] = end


class _Choice:
    """The program at one solution, in the slacks, the steps, and states that need an equation.

    Attributes:
        variables: the program's Vars by slot, each with the unit in which it is measured.
        limits: the numbers of the white box's limits that they enter.
    """

    def __init__(self, recourse: Recourse, solution: Solution) -> None:
        self._recourse, self._solution = recourse, solution
        self._white = white = recourse.white
        self.unfolding = unfold = Unfolding(self._value_of)
        self._holder = pyo.ConcreteModel()
        self._holder.variable, self._holder.miss = pyo.VarList(), pyo.VarList(bounds=(0, None))
        self.variables: dict[int, tuple[Var, float]] = {}
        sources, slot_of = white.compiled.variables, white.compiled.translator.slot
        for slot in recourse.slacks + recourse.steps:
            unfold.define(sources[slot], self._new_variable(slot))
        for position in map(sources.__getitem__, recourse.steps):
            if slot_of(position.argument) in recourse.moving:  # it can be put exactly on the step
                unfold.define(position.reach, 0.0)
        self._equations: list[Row] = []
        for block in recourse.blocks:
            self._add_block(block)
        self._cost = white.sign * unfold(white.compiled.objective.source.expr)
        # By component: its body, and its limits by their numbers.
        self._sides: dict[int, tuple[Expression, dict[int, Limit]]] = {}
        for i, limit in enumerate(white.limits):
            if not recourse.moving.isdisjoint(limit.slots):
                body = unfold(_body(limit.component))
                if not is_number(body):
                    self._sides.setdefault(id(limit.component), (body, {}))[1][i] = limit
        self.limits = tuple(i for _, numbers in self._sides.values() for i in numbers)
        bodies = [body for body, _ in self._sides.values()] + [row.body for row in self._equations]
        self._kinks = unfold.kinks_in([self._cost, *bodies])
        used = unfold.free_in([self._cost, *bodies])
        self.variables = {s: pair for s, pair in self.variables.items() if id(pair[0]) in used}

    def cheapest(self, excess: np.ndarray) -> tuple[Solution | None, bool]:
        """The best solution with limits widened by `excess`, and whether the search succeeded."""
        rows = []
        for body, limits in self._sides.values():
            ends = {-1: -math.inf, 1: math.inf}
            for i, limit in limits.items():
                bound = 0.0 if limit.bound == limit.sign * ROOM else limit.bound
                ends[limit.sign] = bound + limit.sign * float(excess[i])
            rows.append(Row(ends[-1], body, ends[1]))

        def cost(solution: Solution, _: float) -> float | None:
            kept = (solution.limits <= solution.tolerances + excess)[list(self.limits)]
            return self._white.sign * solution.objective if kept.all() else None

        return self._search(self._cost, rows, [], cost)

    def least_violation(self) -> Solution | None:
        """Move the variables to where the limits are broken least, relative to their terms."""
        rows, misses = [], []
        for body, limits in self._sides.values():
            for i, limit in limits.items():
                size = float(np.nan_to_num(self._solution.tolerances[i])) / TOLERANCE or 1.0
                misses.append(miss := self._holder.miss.add())
                miss.set_value(0)
                rows.append(Row(-math.inf, limit.sign * (body - limit.bound) - size * miss, 0))
        nearest, _ = self._search(sum(misses), rows, misses, lambda _, expected: expected)
        if nearest is not None:
            for slot, (variable, unit) in self.variables.items():
                variable.set_value(float(nearest.values[slot]) / unit, skip_validation=True)
        return nearest

    def _search(
        self, cost: Expression, rows: list[Row], more: list[Var], score: Score
    ) -> tuple[Solution | None, bool]:
        """Return the visited solution with the least score, and whether the search succeeded."""
        found: list[tuple[float, Solution]] = []

        def judge(expected: float) -> float:
            solution = self._present_solution()
            if not solution.exists or (value := score(solution, expected)) is None:
                return math.inf
            found.append((value, solution))
            return value

        variables = [variable for variable, _ in self.variables.values()] + more
        succeeded = minimise(Program(variables, cost, self._equations + rows, self._kinks), judge)
        return min(found, key=lambda pair: pair[0])[1] if found else None, succeeded

    def _present_solution(self) -> Solution:
        white, values = self._white, self._solution.values
        values = np.where(np.isfinite(values), values, white.start)
        for slot, (variable, unit) in self.variables.items():
            values[slot] = np.clip(variable.value * unit, *(bound[slot] for bound in white.bounds))
        self._recourse.system.solve(values[None])
        return white.solutions(values[None])[0]

    def _value_of(self, leaf: Expression) -> Expression:
        if leaf.is_variable_type() and not leaf.fixed:
            return float(self._solution.values[self._white.compiled.translator.slot(leaf)])
        return pyo.value(leaf)

    def _new_variable(self, slot: int) -> Expression:
        """An expression for this slot. A narrow range is stretched to a width of 1."""
        lower, upper = (float(bound[slot]) for bound in self._white.bounds)
        unit = min(upper - lower, 1.0) or 1.0
        value = float(self._solution.values[slot])
        variable = self._holder.variable.add()
        variable.bounds = lower / unit, upper / unit
        value = value if math.isfinite(value) else float(self._white.start[slot])
        variable.set_value(min(max(value, lower), upper) / unit, skip_validation=True)
        self.variables[slot] = variable, unit
        return unit * variable

    def _add_block(self, block: EquationBlock) -> None:
        """Solve it for its states if it is linear in them, or else keep it as equations."""
        sources, unfold = self._white.compiled.variables, self.unfolding
        slots = [slot for slot in block.unknowns if slot in sources]
        if not slots:  # the argument or the result of an external function
            return
        states = []
        for slot in slots:
            # Shared subexpressions keep this node, so they see the state once it is solved for.
            states.append(state := pyo.Expression(expr=self._new_variable(slot)))
            state.construct()
            unfold.define(sources[slot], state)
        residuals = [unfold(_body(row.source)) for row in block.rows if row.is_constraint]
        unknowns = [self.variables[slot][0] for slot in slots]
        solved: list[Expression] | None
        if unfold.free_in(residuals) <= set(map(id, unknowns)):  # nothing moves it on this route
            solved = [float(self._solution.values[s]) / self.variables[s][1] for s in slots]
        elif (solved := _solved_for(unknowns, residuals, unfold)) is None:
            self._equations += [Row(0, residual, 0) for residual in residuals]
            return
        for slot, state, value in zip(slots, states, solved, strict=True):
            state.set_value(value := value * self.variables.pop(slot)[1])
            unfold.define(sources[slot], value)


def _solved_for(
    unknowns: list[Var], residuals: list[Expression], unfold: Unfolding
) -> list[Expression] | None:
    """An expression for each unknown; None unless the residuals are linear in them."""
    column = {id(unknown): j for j, unknown in enumerate(unknowns)}
    matrix, rests = np.zeros((len(residuals), len(unknowns))), []
    for i, residual in enumerate(residuals):
        form = generate_standard_repn(residual, quadratic=False)
        rest = form.constant + (0 if form.nonlinear_expr is None else form.nonlinear_expr)
        for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
            if id(variable) in column:
                matrix[i, column[id(variable)]] = coefficient
            else:
                rest = rest + coefficient * variable
        rests.append(rest)
    if not column.keys().isdisjoint(unfold.free_in(rests)):
        return None
    try:
        inverse = np.linalg.inv(matrix).tolist()
    except np.linalg.LinAlgError:
        return None
    return [sum(-c * rest for c, rest in zip(row, rests, strict=True) if c) for row in inverse]


def _body(component: Constraint | Var) -> Expression:
    """What a limit's bound is on, or what an equation makes zero."""
    if component.ctype is not pyo.Constraint:
        return component
    return component.body - component.upper if is_equality(component) else component.body
