"""Random linear models with disjunctions, logic, tariffs and slacks, against Pyomo's own answer.

The reference is gdp.hull with HiGHS, and with the indicators of an inner disjunction summing to
their parent's. At three points of each model, every route must be feasible
for both or for neither, with the same objective; and the best route must have the optimum that
HiGHS finds with the route left open. A model may instead be refused with a `ProblemError`.
"""

import itertools
import logging
import math
import random
import re
import sys
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.appsi.base import TerminationCondition
from pyomo.contrib.appsi.solvers import Highs
from pyomo.gdp import Disjunct, Disjunction

import greybox_bo as gbo
from benchmarks import harness

POINTS = 3
MOST_DISJUNCTIONS = 4
AGREES = 1e-5  # of the objective, before it is scaled
TRANSFORMATIONS = [None, None, None, "gdp.bigm", "gdp.hull", "gdp.binary_multiplication"]


@dataclass
class Node:
    """A Disjunction, the disjunct in which it stands, and those that stand in its own."""

    disjunction: Any
    parent: Any
    children: list["Node"] = field(default_factory=list)


class Generated:
    """The model of a seed. As the `reference`, it is in the form that Pyomo and HiGHS need."""

    def __init__(self, seed: int, reference: bool) -> None:
        self.rng, self.reference = random.Random(seed), reference
        self.m = m = pyo.ConcreteModel()
        m.T, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
        m.elsewhere = pyo.Block()
        self.inputs = [m.T, m.y]
        self.slacks = [self.variable(m, 0, self.rng.choice([4, 8])) for _ in self.some(0, 2)]
        self.nodes: list[Node] = []
        self.equations: list[tuple[Any, Any]] = []
        self.states: list[Any] = []
        self.costs: list[Any] = [m.T + m.y]
        for _ in self.some(1, 2):
            own = [self.variable(m, self.rng.choice([-40, 0]), 40) for _ in self.some(1, 2)]
            self.disjunction(m, None, own)
            self.states += own
        self.disjuncts = [d for node in self.nodes for d in node.disjunction.disjuncts]
        if self.chance(0.15):
            self.splitter()
        for _ in self.some(0, 2):
            self.tariff()
        for slack in self.slacks:
            demand = slack + self.rng.choice(self.inputs + self.states) >= self.rng.randint(0, 6)
            self.add(self.anywhere(), pyo.Constraint(expr=demand))
            self.costs.append(self.rng.choice([-1, 1, 2, 3]) * slack)
        for _ in self.some(0, 2):
            self.logic()
        self.costs += [self.rng.choice([-1, 1, 1, 2]) * state for state in self.states]
        self.costs += [self.rng.randint(0, 5) * d.binary_indicator_var for d in self.disjuncts]
        self.sign = self.rng.choice([1, -1])
        self.scale = self.sign * self.rng.choice([1, 1, 1e-10, 1e8])
        sense = pyo.minimize if self.sign > 0 else pyo.maximize
        factor = self.sign if reference else self.scale
        m.aim = pyo.Objective(expr=factor * sum(self.costs), sense=sense)
        self.by_binaries = self.chance(0.2)
        self.transformation = self.rng.choice(TRANSFORMATIONS)
        self.deactivate_some()
        fixes_first = self.chance(0.5)
        if fixes_first or reference:
            self.fix_some()
        if reference or self.transformation:
            pyo.TransformationFactory("gdp.hull" if reference else self.transformation).apply_to(m)
        if not fixes_first and not reference:
            self.fix_some()

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def some(self, least: int, most: int) -> range:
        return range(self.rng.randint(least, most))

    def add(self, block: Any, component: Any) -> Any:
        name = f"{component.ctype.__name__.lower()}{len(block.component_map())}"
        block.add_component(name, component)
        return component

    def variable(self, block: Any, lower: float, upper: float) -> Any:
        return self.add(block, pyo.Var(bounds=(lower, upper)))

    def anywhere(self) -> Any:
        return self.rng.choice(self.disjuncts) if self.chance(0.3) else self.m

    def linear(self, terms: list[Any]) -> Any:
        chosen = self.rng.sample(terms, min(len(terms), self.rng.randint(1, 2)))
        return self.rng.randint(0, 4) + sum(self.rng.choice([-1, 0.5, 1, 2]) * v for v in chosen)

    def disjunction(self, block: Any, parent: Any, own: list[Any]) -> Node:
        """Each of its disjuncts determines the states `own`, mostly."""
        homes = [block, block, self.m, self.m.elsewhere]
        disjuncts = [self.add(self.rng.choice(homes), Disjunct()) for _ in self.some(2, 3)]
        home = self.add(block, pyo.Block()) if self.chance(0.2) else block
        self.nodes.append(node := Node(self.add(home, Disjunction(expr=disjuncts)), parent))
        earlier = list(self.equations)
        for disjunct in disjuncts:
            passed_on = []
            if len(self.nodes) < MOST_DISJUNCTIONS and self.chance(0.25):
                passed_on = own[: self.rng.randint(1, len(own))]
                node.children.append(self.disjunction(disjunct, disjunct, passed_on))
            for i, state in enumerate(own[len(passed_on) :]):
                self.define(disjunct, state, own[: len(passed_on) + i])
            if earlier and parent is None and self.chance(0.25):
                state, value = self.rng.choice(earlier)
                self.add(disjunct, pyo.Constraint(expr=2 * state == 2 * value))
            if self.chance(0.4):
                body = self.linear(self.inputs + self.states + own + self.slacks)
                lower, upper = self.rng.choice([(None, 8), (2, None), (1, 10)])
                self.add(disjunct, pyo.Constraint(expr=(lower, body, upper)))
            if self.chance(0.05):
                self.add(disjunct, pyo.Constraint(expr=self.rng.randint(0, 4) == self.m.T))
            if self.chance(0.1):
                self.add(disjunct, pyo.Constraint(expr=self.m.T >= 5)).deactivate()
        return node

    def define(self, disjunct: Any, state: Any, before: list[Any]) -> None:
        if self.chance(0.01):
            return
        terms = self.inputs + self.states + before + self.slacks
        value = 0 if self.chance(0.35) else self.linear(terms)
        if self.chance(0.15):
            local = self.variable(disjunct, -60, 60)
            self.add(disjunct, pyo.Constraint(expr=local == value))
            value = local
        else:
            self.equations.append((state, value))
        self.add(disjunct, pyo.Constraint(expr=state == value))

    def splitter(self) -> None:
        """A feed goes to one of two units, since the other one, which is off, takes none."""
        m, flows, units = self.m, [self.variable(self.m, 0, 20) for _ in range(2)], []
        self.add(m, pyo.Constraint(expr=sum(flows) == 1 + m.T))
        for flow in flows:
            on, off = self.add(m, Disjunct()), self.add(m, Disjunct())
            made = self.variable(m, 0, 40)
            self.add(on, pyo.Constraint(expr=made == self.rng.randint(1, 3) * flow + m.y))
            self.add(off, pyo.Constraint(expr=flow == 0))
            self.add(off, pyo.Constraint(expr=made == 0))
            self.nodes.append(Node(self.add(m, Disjunction(expr=[on, off])), None))
            self.disjuncts += [on, off]
            self.states.append(made)
            units.append(on.indicator_var)
        self.add(m, pyo.LogicalConstraint(expr=pyo.exactly(1, units)))

    def tariff(self) -> None:
        """With steps and discounts. It may only bound its bill, which is then a slack."""
        argument = self.rng.choice(self.inputs + 2 * self.slacks + self.states[:1])
        points = sorted([0, 4, *self.rng.choices(range(5), k=self.rng.randint(1, 3))])
        points += [8] if argument.ub > 4 else []
        values = [self.rng.randint(0, 12) for _ in points]
        side, form = self.rng.choice(["EQ", "EQ", "LB", "UB"]), self.rng.choice(["SOS2", "DCC"])
        block, bill = self.anywhere(), self.variable(self.m, 0, 20)
        settings = {"pw_pts": points, "f_rule": values, "warn_domain_coverage": False}
        is_plain = block is self.m and not self.reference
        settings |= {"pw_constr_type": side, "pw_repn": form if is_plain else "INC"}
        tariff = self.add(block, pyo.Piecewise(bill, argument, warning_tol=-1.0, **settings))
        for share in tariff.component_data_objects(pyo.Var):
            share.bounds = 0, 1
        if side != "EQ":
            self.slacks.append(bill)
        gains = side == "UB" or self.chance(0.25 if block is self.m else 0.05)
        self.costs.append(-bill if gains else bill)
        if self.chance(0.2):
            limit = bill <= 6 if block is not self.m or self.chance(0.5) else bill >= 3
            self.add(self.m, pyo.Constraint(expr=limit))

    def logic(self) -> None:
        statement = self.statement(2)
        if self.chance(0.2):
            named = self.add(self.m, pyo.BooleanVar())
            self.add(self.m, pyo.LogicalConstraint(expr=named.equivalent_to(self.statement(1))))
            statement = pyo.lor(statement, named)
        constraint = self.add(self.anywhere(), pyo.LogicalConstraint(expr=statement))
        if self.chance(0.2):
            constraint.deactivate()

    def statement(self, depth: int) -> Any:
        if not depth:
            return self.rng.choice(self.disjuncts).indicator_var
        a, b, c = (self.statement(self.rng.randrange(depth)) for _ in range(3))
        counted = self.rng.choice([pyo.exactly, pyo.atmost, pyo.atleast])
        joined = [~a, a.implies(b), pyo.lor(a, b, c), pyo.lor(pyo.land(a, b), ~c), a.xor(b)]
        return self.rng.choice([*joined, a.equivalent_to(b), counted(1, a, b, c)])

    def deactivate_some(self) -> None:
        """Pyomo's transformations need what stands in a deactivated disjunct deactivated too."""
        for node in self.nodes:
            is_off = node.parent is not None and not node.parent.active
            for disjunct in node.disjunction.disjuncts:
                if self.chance(0.04) or (is_off and (self.reference or self.transformation)):
                    disjunct.deactivate()

    def fix_some(self) -> None:
        """All options of a choice are fixed only as an operating point, which limits nothing."""
        for node in self.nodes:
            disjuncts = node.disjunction.disjuncts
            is_live = [not disjunct.indicator_var.fixed for disjunct in disjuncts]
            picked = self.rng.randrange(len(disjuncts))
            is_operating_point, is_fixed, value = map(self.chance, (0.1, 0.2, 0.3))
            if not all(is_live) or (self.has_dead_parent(node)):
                continue
            if is_operating_point and not self.reference:
                for i, disjunct in enumerate(disjuncts):
                    disjunct.indicator_var.fix(i == picked)
            elif is_fixed and not is_operating_point:
                disjuncts[picked].indicator_var.fix(value)

    def has_dead_parent(self, node: Node) -> bool:
        if node.parent is None:
            return False
        above = next(
            n for n in self.nodes if any(d is node.parent for d in n.disjunction.disjuncts)
        )
        is_dead = not node.parent.active and node.parent.transformation_block is None
        return is_dead or self.has_dead_parent(above)

    def problem(self) -> gbo.Problem:
        choices: list[Any] = [gbo.Choice(node.disjunction) for node in self.nodes]
        if self.by_binaries:
            choices = [disjunct.binary_indicator_var for disjunct in self.disjuncts]
        slacks = [gbo.Decision(slack, recourse=True) for slack in self.slacks]
        learned = gbo.Intermediate(self.m.y, [self.m.T])
        return gbo.Problem(self.m, [self.m.T, *choices, *slacks], [learned])

    def routes(self) -> dict[frozenset[str], dict[str, Any]]:
        """For the names of the disjuncts that are on, the decisions that choose them."""
        found = {}
        for picks in itertools.product(*(node.disjunction.disjuncts for node in self.nodes)):
            on: set[str] = set()
            for node, pick in zip(self.nodes, picks, strict=True):
                if node.parent is None or node.parent.name in on:
                    on.add(pick.name)
            x = {n.disjunction.name: p.name for n, p in zip(self.nodes, picks, strict=True)}
            if self.by_binaries:
                x = {d.binary_indicator_var.name: int(d.name in on) for d in self.disjuncts}
            found[frozenset(on)] = x
        return found


class Reference:
    """HiGHS on the hull of a seed's model."""

    def __init__(self, seed: int) -> None:
        self.generated = Generated(seed, reference=True)
        m, names = self.generated.m, [disjunct.name for disjunct in self.generated.disjuncts]
        m.nesting = pyo.ConstraintList()  # hull leaves them free if other constraints hold them
        for node in (node for node in self.generated.nodes if node.parent is not None):
            inner = sum(disjunct.binary_indicator_var for disjunct in node.disjunction.disjuncts)
            m.nesting.add(inner == node.parent.binary_indicator_var)
        m.at = pyo.Param(["T", "y"], mutable=True, initialize=0)
        m.point = pyo.Constraint(["T", "y"], rule=lambda m, name: m.component(name) == m.at[name])
        m.least = pyo.Param(names, mutable=True, initialize=0)
        m.route = pyo.ConstraintList()
        for disjunct in self.generated.disjuncts:
            m.route.add(disjunct.binary_indicator_var >= m.least[disjunct.name])
        self.solver = Highs()
        self.solver.config.load_solution, self.solver.config.mip_gap = False, 0
        self.solver.highs_options = {"mip_feasibility_tolerance": 1e-8}

    def cost(self, T: float, y: float, on: frozenset[str] = frozenset()) -> float:
        """The least with these disjuncts on; infinite if that is infeasible."""
        m = self.generated.m
        m.at["T"], m.at["y"] = T, y
        for name in m.least:
            m.least[name] = int(name in on)
        found = self.solver.solve(m)
        if found.termination_condition == TerminationCondition.infeasible:
            return math.inf
        if found.termination_condition != TerminationCondition.optimal:
            raise RuntimeError(f"the reference ended with {found.termination_condition}")
        return self.generated.sign * found.best_feasible_objective


def compare(seed: int) -> tuple[str, str]:
    """The verdict and its cause. "infeasible" means that both find every route so."""
    generated = Generated(seed, reference=False)
    try:
        problem = generated.problem()
    except gbo.ProblemError as error:
        return "refused", str(error)
    reference, rng, verdict = Reference(seed), random.Random(seed), "infeasible"
    for T, y in [(rng.randint(0, 4), rng.choice([0, 1, 2, 2.5, 4])) for _ in range(POINTS)]:
        ours = {}
        for on, x in generated.routes().items():
            try:
                found = problem.evaluate(x | {"T": T}, {"y": y})
                ours[on] = found.objective / generated.scale if found.feasible else math.inf
            except gbo.WhiteBoxError:
                ours[on] = math.inf
        ours[frozenset()] = min(ours.values())
        for on, cost in ours.items():
            if not math.isclose(cost, expected := reference.cost(T, y, on), abs_tol=AGREES):
                return "differs", f"{cost} for {expected} at T={T}, y={y}, on {sorted(on)}"
            verdict = "agrees" if math.isfinite(cost) else verdict
    return verdict, ""


def model(seed: int) -> tuple[str, str]:
    logging.disable(logging.WARNING)
    return compare(seed)


def main() -> int:
    parser = harness.parser(__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    jobs = [(options.first + i,) for i in range(10 if options.quick else options.models)]
    results = harness.run_jobs(model, jobs, harness.folder(options, "generated"), options.jobs)
    verdicts, causes = Counter[str](), Counter[str]()
    for (seed,), (verdict, cause) in results.items():
        verdicts[verdict] += 1
        if verdict == "differs":
            print(f"seed {seed}: {cause}", flush=True)
        elif verdict == "refused":
            causes[re.sub(r"'[^']*'(, '[^']*')*|\d+", "_", cause)[:70]] += 1
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    for cause, count in causes.most_common():
        print(f"{count:5} refused: {cause}")
    return int("differs" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
