"""How a model's disjunctions nest, and which routes through them its logic allows."""

import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import pyomo.environ as pyo
from pyomo.gdp.disjunct import Disjunct, DisjunctData, Disjunction, DisjunctionData

from greybox_bo.errors import ProblemError
from greybox_bo.nlp.expressions import substitution
from greybox_bo.nlp.types import Block, Constraint, Expression, Var
from greybox_bo.problem.stand_ins import free_variables

INSIDE = (pyo.Block, Disjunct)
MOST_LISTED = 128  # routes; of more, a sample is taken
MOST_TRIES = 1000  # options tried in one search for a route
ROUNDING = 1e-9  # of a constraint in binaries


@dataclass(eq=False)
class Junction:
    """A Disjunction. As in Pyomo, its parent is the disjunct in which it stands."""

    disjunction: DisjunctionData
    parent: "Option | None"
    options: list["Option"] = field(default_factory=list)


@dataclass(eq=False)
class Option:
    """A Disjunct, wherever it is declared.

    Attributes:
        is_dead: whether it or an option above it is deactivated.
        constraints: its own, without those of the options below it.
    """

    disjunct: DisjunctData
    junction: Junction
    is_dead: bool
    constraints: list[Constraint]

    @property
    def binary(self) -> Var:
        return self.disjunct.binary_indicator_var

    @property
    def lineage(self) -> list["Option"]:
        """Itself and the options above it, innermost first."""
        parent = self.junction.parent
        return [self] if parent is None else [self, *parent.lineage]


Route = frozenset[Option]  # those that are chosen


def constraints_of(block: Block) -> list[Constraint]:
    """A block's active constraints, each once, without those of disjuncts."""
    found = block.component_data_objects(pyo.Constraint, active=True, descend_into=pyo.Block)
    return list({id(constraint): constraint for constraint in found}.values())


def junctions_of(model: Block) -> list[Junction]:
    """The disjunctions, parents first. Deactivated disjuncts are activated, to be read."""
    junctions: list[Junction] = []
    homes: dict[int, DisjunctionData] = {}

    def gather(block: Block, parent: Option | None) -> None:
        found = block.component_data_objects(Disjunction, active=True, descend_into=pyo.Block)
        for disjunction in list(found):
            junctions.append(junction := Junction(disjunction, parent))
            for disjunct in disjunction.disjuncts:
                if id(disjunct) in homes:
                    raise ProblemError(
                        f"disjunct '{disjunct.name}' is in both '{homes[id(disjunct)].name}' and "
                        f"'{disjunction.name}'. Give each its own, and tie the two by logic."
                    )
                homes[id(disjunct)] = disjunction
                is_dead = not disjunct.active or (parent is not None and parent.is_dead)
                if not disjunct.active:
                    disjunct.activate()
                option = Option(disjunct, junction, is_dead, constraints_of(disjunct))
                junction.options.append(option)
                gather(disjunct, option)

    loose = list(model.component_data_objects(Disjunct, active=True, descend_into=INSIDE))
    gather(model, None)
    if strays := [disjunct for disjunct in loose if id(disjunct) not in homes]:
        raise ProblemError(
            f"'{strays[0].name}' is an active Disjunct of no active Disjunction. Put it into one, "
            "or deactivate it."
        )
    return junctions


class _GaveUp(Exception):
    """The logic is too large to search."""


class Routes:
    """The routes that the constraints in the disjuncts' binaries alone allow.

    A binary with equal bounds, or a fixed one, counts as such a constraint. Where the logic is too
    large to search, a route counts as allowed.
    """

    def __init__(self, junctions: list[Junction], model: Block) -> None:
        self.junctions, self.common = junctions, constraints_of(model)
        self.options = [option for junction in junctions for option in junction.options]
        self._twins = {option: pyo.Var(initialize=0) for option in self.options}
        for twin in self._twins.values():
            twin.construct()
            twin.fix()
        self._in_twins = substitution((o.binary, twin) for o, twin in self._twins.items())
        owners = {id(option.binary): option for option in self.options}
        self._logic: list[tuple[Option | None, Constraint, set[Junction]]] = []
        for holder, constraint in self.constraints():
            options = [owners.get(id(variable)) for variable in free_variables(constraint.body)]
            if options and None not in options:
                involved = {option.junction for option in filter(None, [holder, *options])}
                self._logic.append((holder, constraint, involved))
        self._found: dict[tuple[Route, Route], Route | None] = {}

    def constraints(self) -> Iterator[tuple[Option | None, Constraint]]:
        """Each constraint that can apply, with the option that holds it."""
        yield from ((None, constraint) for constraint in self.common if constraint.active)
        for option in self.options:
            if not option.is_dead:
                yield from ((option, c) for c in option.constraints if c.active)

    def find(self, on: Iterable[Option | None] = (), off: Iterable[Option] = ()) -> Route | None:
        """An allowed route with the options `on` and without those `off`, if there is one."""
        chosen = frozenset(above for option in on if option for above in option.lineage)
        key = chosen, frozenset(off)
        if key not in self._found:
            try:
                self._found[key] = next(self._search(*key), None)
            except _GaveUp:
                self._found[key] = next(self._search(*key, with_logic=False), None)
        return self._found[key]

    def through(self, option: Option) -> Route:
        """A route with this option, allowed or not."""
        return next(self._search(frozenset(option.lineage), frozenset(), with_logic=False))

    @cached_property
    def sample(self) -> list[Route]:
        """All allowed routes if they are few; otherwise some, with one through each option."""
        nothing: Route = frozenset()
        routes: list[Route | None] = []
        try:
            routes += islice(self._search(nothing, nothing), MOST_LISTED + 1)
            if len(routes) <= MOST_LISTED:
                return [route for route in routes if route is not None]
            routes, rng = [], random.Random(0)
            for _ in range(MOST_LISTED):
                routes.append(next(self._search(nothing, nothing, rng=rng)))
        except _GaveUp:
            pass
        routes += [self.find([option]) for option in self.options]
        return [route for route in dict.fromkeys(routes) if route is not None]

    def on_route(self, expression: Expression, route: Route) -> Expression:
        """The expression with the binaries fixed, until the next call."""
        for option, twin in self._twins.items():
            twin.value = int(option in route)
        return self._in_twins(expression)

    def _search(
        self, on: Route, off: Route, with_logic: bool = True, rng: random.Random | None = None
    ) -> Iterator[Route]:
        """Depth first. The junctions asked about come first, so that a clash shows soon."""
        asked = {above.junction for option in on | off for above in option.lineage}
        order = sorted(self.junctions, key=lambda junction: junction not in asked)
        place = {junction: i for i, junction in enumerate(order)}
        checks: list[list[tuple[Option | None, Constraint]]] = [[] for _ in order]
        if with_logic:
            for holder, constraint, involved in self._logic:
                checks[max(map(place.__getitem__, involved))].append((holder, constraint))
        stack: list[tuple[int, Route]] = [(0, frozenset())]
        tries = 0
        while stack:
            depth, chosen = stack.pop()
            if depth == len(order):
                tries = 0
                yield chosen
                continue
            junction = order[depth]
            picks: list[Option | None] = [None]
            if junction.parent is None or junction.parent in chosen:
                picks = [option for option in junction.options if option not in off]
            if rng:
                rng.shuffle(picks)
            for pick in reversed(picks):
                route = chosen if pick is None else chosen | {pick}
                if any(option in on and option is not pick for option in junction.options):
                    continue
                if with_logic and not self._allows(route, junction, checks[depth]):
                    continue
                stack.append((depth + 1, route))
            tries += 1
            if with_logic and tries > MOST_TRIES + len(order):
                raise _GaveUp

    def _allows(
        self, route: Route, junction: Junction, checks: list[tuple[Option | None, Constraint]]
    ) -> bool:
        for option in junction.options:
            binary, value = option.binary, int(option in route)
            lower, upper = (binary.value,) * 2 if binary.fixed else binary.bounds
            if (option.is_dead and value) or not lower <= value <= upper:
                return False
        for holder, constraint in checks:
            if holder is None or holder in route:
                value = pyo.value(self.on_route(constraint.body, route))
                lower, upper = constraint.lb, constraint.ub
                if lower is not None and value < lower - ROUNDING:
                    return False
                if upper is not None and value > upper + ROUNDING:
                    return False
        return True
