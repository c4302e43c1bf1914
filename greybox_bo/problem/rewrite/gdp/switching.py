"""The disjuncts' equations as rows of one square system, which holds on every route.

A row is a list of equations, of which the first that applies is used. An equation that is left
over on some route, as when two disjunctions set the same flow to zero, is a condition there.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import InequalityExpression
from scipy.optimize import linear_sum_assignment

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import affine
from greybox_bo.nlp.translation.compiled import is_equality
from greybox_bo.nlp.types import Constraint, Expression, Var
from greybox_bo.problem.diagnosis import listing
from greybox_bo.problem.rewrite.bipartite import Matching
from greybox_bo.problem.rewrite.gdp.holding import Use, held_value
from greybox_bo.problem.rewrite.gdp.routes import Option, Route, Routes
from greybox_bo.problem.stand_ins import free_variables


@dataclass(eq=False)
class Equation:
    """It applies where its `option`, if any, is chosen, and none of those `unless`.

    Attributes:
        constraint: None for one that holds a variable which has no other equation.
        states: its unknowns, by their ids.
        is_learned: whether it holds an intermediate.
        form: the same for two that say the same.
        direction: the same for two that are linear and parallel in the states.
    """

    constraint: Constraint | None
    residual: Expression
    option: Option | None
    unless: list[Option]
    states: dict[int, Var]
    is_learned: bool
    form: Hashable
    direction: Hashable

    def applies(self, route: Route) -> bool:
        return (self.option is None or self.option in route) and route.isdisjoint(self.unless)

    @property
    def test(self) -> InequalityExpression:
        """Whether it applies, as a Pyomo expression."""
        if self.option is not None:
            return self.option.binary >= 0.5
        return sum(option.binary for option in self.unless) <= 0.5

    @property
    def options(self) -> list[Option]:
        """The options that decide whether it applies."""
        return self.unless if self.option is None else [self.option]


class _System:
    """Equations of which each determines something that the others leave open."""

    def __init__(self) -> None:
        self.matching = Matching[Equation]()
        self._directions: set[Hashable] = set()

    def copy(self) -> "_System":
        other = _System()
        other.matching, other._directions = self.matching.copy(), set(self._directions)
        return other

    def add(self, equation: Equation) -> bool:
        """Add the equation if it determines something new, and say whether it does."""
        if equation.direction in self._directions:
            return False
        if not self.matching.add(list(equation.states), equation):
            return False
        self._directions.add(equation.direction)
        return True

    def behind(self, equation: Equation) -> set[Equation]:
        """The equations from which this one's states follow."""
        states = self.matching.upstream(equation.states)
        return set(filter(None, map(self.matching.equation_of.get, states)))


def left_open(routes: Routes, given: set[int], candidates: list[Var]) -> set[int]:
    """The ids of those candidates that only disjuncts use, and that their equations leave open."""
    equations = [
        (option, [id(v) for v in free_variables(constraint.body) if id(v) not in given])
        for option, constraint in routes.constraints()
        if is_equality(constraint)
    ]
    common = {key for option, keys in equations if option is None for key in keys}
    wanted = [id(variable) for variable in candidates if id(variable) not in common]
    if not wanted:
        return set()
    found: set[int] = set()
    for route in routes.sample:
        matching, held = Matching[None](), set()
        for option, keys in equations:
            if option is None or option in route:
                matching.add([key for key in keys if key not in found])
                held.update(keys)
        found |= {key for key in wanted if key in held - found and matching.add([key])}
    return found


class Switching:
    """The disjuncts' equations, sorted into rows and conditions.

    `known` has the ids of the decisions and binaries, and `learned` those of the intermediates.

    Attributes:
        rows: the residuals, each with the first of its equations.
        conditions: the equations that are left over on some route.
    """

    def __init__(
        self, routes: Routes, known: set[int], learned: set[int], uses: dict[int, list[Use]]
    ) -> None:
        self._routes, self._learned = routes, learned
        self._given = known | learned
        found = [self._equation(c, option) for option, c in routes.constraints() if is_equality(c)]
        self._common = [equation for equation in found if equation.option is None]
        self._own = [equation for equation in found if equation.option is not None]
        self._base = _System()
        for equation in self._common:
            self._base.add(equation)
        self._own += self._holds(uses)
        self._rows: list[list[Equation]] = []
        self._placed: set[Equation] = set()

        allowed = list(routes.sample)
        if not allowed:
            raise ProblemError(
                f"no route through {listing(j.disjunction for j in routes.junctions)} obeys the "
                "logic and the options that are fixed or deactivated. Relax one of these."
            )
        for route in allowed:
            self._place(route)
        # A stored trial may lie on a route that has been ruled out since.
        for option in routes.options:
            if not option.is_dead and not any(option in route for route in allowed):
                self._place(routes.through(option))
        while (lacking := next(self._unfilled(), None)) is not None and lacking not in allowed:
            allowed.append(lacking)
            self._place(lacking)
        self.conditions = [e for e in self._own if e.constraint is not None and self._is_needed(e)]
        for route in allowed:
            self._check(route)
        self.rows = [(_residual(row), row[0]) for row in self._rows]

    def _equation(self, constraint: Constraint, option: Option | None) -> Equation:
        residual = constraint.body - constraint.upper
        return replace(self._described(residual), constraint=constraint, option=option)

    def _described(self, residual: Expression) -> Equation:
        """The equation residual == 0, as yet of no constraint and on every route."""
        variables = {id(variable): variable for variable in free_variables(residual)}
        form: Hashable = str(residual)
        direction, linear = form, affine(residual)
        if linear is not None:
            terms, constant = linear
            variables = {key: variable for key, variable in variables.items() if key in terms}
            form = _normalised(terms | {0: constant})
            direction = _normalised({key: c for key, c in terms.items() if key not in self._given})
        is_learned = not self._learned.isdisjoint(variables)
        states = {key: v for key, v in variables.items() if key not in self._given}
        return Equation(None, residual, None, [], states, is_learned, form, direction)

    def _holds(self, uses: dict[int, list[Use]]) -> list[Equation]:
        """An equation that holds a state constant, for each that some route has no equation for."""
        routes = self._routes
        states = {}
        homes: dict[int, dict[Option, None]] = {}
        dead = [
            self._equation(constraint, option)
            for option in routes.options
            if option.is_dead
            for constraint in option.constraints
            if is_equality(constraint)
        ]
        common = {key for equation in self._common for key in equation.states}
        for equation in self._own + dead:
            assert equation.option is not None
            for key, variable in equation.states.items():
                if key not in common and (key in uses or not equation.option.is_dead):
                    states[key] = variable
                    homes.setdefault(key, {})[equation.option] = None
        holds = []
        for key, variable in states.items():
            options = list(homes[key])
            unless = [option for option in options if not option.is_dead]
            if routes.find(off=unless) is not None:
                value = held_value(variable, uses.get(key, []), routes, options)
                holds.append(replace(self._described(variable - value), unless=unless))
        return holds

    def _in_use(self, route: Route) -> list[Equation | None]:
        """For each row, the equation that this route uses."""
        return [next((e for e in row if e.applies(route)), None) for row in self._rows]

    def _place(self, route: Route) -> None:
        """Put the equations that this route still needs into the rows that it leaves empty."""
        system, used = self._base.copy(), self._in_use(route)
        for equation in filter(None, used):
            system.add(equation)
        new = [e for e in self._own if e not in self._placed and e.applies(route) and system.add(e)]
        if not new:
            return
        self._placed.update(new)
        empty = [row for row, equation in zip(self._rows, used, strict=True) if equation is None]
        fits = np.zeros((len(empty), len(new)))
        for i, row in enumerate(empty):
            replacing = system.behind(row[0])
            fits[i] = [_fit(row[0], equation, equation in replacing) for equation in new]
        taken = set()
        for i, j in zip(*linear_sum_assignment(fits, maximize=True), strict=True):
            if fits[i, j] > 0:
                empty[i].append(new[j])
                taken.add(j)
        self._rows += [[equation] for j, equation in enumerate(new) if j not in taken]

    def _unfilled(self) -> Iterator[Route]:
        """Allowed routes on which no equation of some row applies."""
        for row in self._rows:
            off = [equation.option for equation in row if equation.option is not None]
            holds = [equation for equation in row if equation.option is None]
            ways: list[Option | None] = [*holds[0].unless] if holds else [None]
            for option in ways:
                route = self._routes.find([option], off)
                if route is not None and not any(equation.applies(route) for equation in row):
                    yield route

    def _is_needed(self, equation: Equation) -> bool:
        """Whether on some allowed route it applies, and neither it nor a repeat of it is used."""
        twins = self._twins(equation)
        if any(twin.option is None for twin in twins):
            return False
        find, off = self._routes.find, [twin.option for twin in twins if twin.option]
        if equation not in self._placed:
            return find([equation.option], off) is not None
        row = next(row for row in self._rows if equation in row)
        return any(
            find([equation.option, earlier.option], off + earlier.unless) is not None
            for earlier in row[: row.index(equation)]
        )

    def _twins(self, equation: Equation) -> list[Equation]:
        """The equivalent equations that are enforced in its place wherever they apply."""
        placed = [e for row in self._rows for e in row if e.form == equation.form]
        alike = [e for e in self._common + self._own if e.form == equation.form]
        order = list(dict.fromkeys([e for e in alike if e.option is None] + placed + alike))
        return [e for e in order[: order.index(equation)] if e.constraint is not None]

    def _check(self, route: Route) -> None:
        system, used = self._base.copy(), self._in_use(route)
        missing = [
            row
            for row, equation in zip(self._rows, used, strict=True)
            if equation is None or not system.add(equation)
        ]
        if missing:
            raise self._too_few(route, missing, system)
        forms = {equation.form for equation in self._placed}
        for equation in self.conditions:
            assert equation.constraint is not None
            if not equation.applies(route) or equation.form in forms or _sets_to_zero(equation):
                continue
            if any(e.is_learned for e in [equation, *system.behind(equation)]):
                raise ProblemError(
                    f"the equation '{equation.constraint.name}' is one too many where its disjunct "
                    "is chosen, and depends on an intermediate, so no run could be relied on to "
                    "meet it. Deactivate it, write it as an inequality, or let it determine a Var "
                    "of its own. A disjunct can set an intermediate only to a number, and only one "
                    "that is listed by itself."
                )

    def _too_few(self, route: Route, missing: list[list[Equation]], system: _System) -> Exception:
        others = [e for row in missing for e in row if not e.applies(route)] or missing[0]
        lineage = [above for option in others[0].options for above in option.lineage]
        rivals = [
            (above, option)
            for above in lineage
            for option in above.junction.options
            if option in route and option is not above
        ]
        states = {key: v for equation in others for key, v in equation.states.items()}
        matching = system.matching
        loose = matching.downstream(key for key in states if key not in matching.equation_of)
        names = listing([v for key, v in states.items() if key in loose] or states.values())
        if not rivals:
            on = listing(option.disjunct for option in self._routes.options if option in route)
            return ProblemError(
                f"with {on} chosen, the equations do not determine {names}. Give each disjunct of "
                "a disjunction equations for the same variables."
            )
        fuller, chosen = rivals[0]
        count = sum(
            any(fuller in option.lineage for e in row for option in e.options) for row in missing
        )
        return ProblemError(
            f"in '{fuller.junction.disjunction.name}', disjunct '{chosen.disjunct.name}' has "
            f"{count} fewer equations than '{fuller.disjunct.name}', not counting repeats, so it "
            f"leaves a variable open. Add as many, for example on {names}: a flow or a cost of a "
            "unit that is not built equals 0."
        )


def _fit(old: Equation, new: Equation, replaces: bool) -> float:
    """How well two equations share a row; 0 if they cannot.

    Most counts that the new one determines what the old one did. Then, that they belong to one
    disjunction. Last, that they hold the same states, which keeps the system sparse.
    """
    junctions = [{a.junction for o in e.options for a in o.lineage} for e in (old, new)]
    related = len(junctions[0] & junctions[1]) / max(len(junctions[0] | junctions[1]), 1)
    if not (replaces or related):
        return 0.0
    shared = len(old.states.keys() & new.states.keys()) / len(old.states | new.states)
    return 1e4 * replaces + 1e2 * related + shared


def _residual(row: list[Equation]) -> Expression:
    residual = row[-1].residual
    for equation in reversed(row[:-1]):
        residual = pyo.Expr_if(equation.test, equation.residual, residual)
    return residual


def _sets_to_zero(equation: Equation) -> bool:
    """Whether it says state == 0, as holds of a flow from a unit that is off, whatever y is."""
    linear = affine(equation.residual)
    return linear is not None and len(equation.states) == len(linear[0]) == 1 and not linear[1]


def _normalised(terms: dict[int, float]) -> Hashable:
    """A key that is the same for all multiples of these terms."""
    ordered = sorted((key, c) for key, c in terms.items() if c)
    return tuple((key, float(f"{c / ordered[-1][1]:.12g}")) for key, c in ordered)
