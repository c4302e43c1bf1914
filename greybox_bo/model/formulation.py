"""The hybrid model in Pyomo: a copy of the user's, with the GPs and a block to fill."""

from collections.abc import Callable, Mapping, Sequence

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from greybox_bo.gp.embedding import Embedding, Form
from greybox_bo.model.deviation import STD_FLOOR
from greybox_bo.model.fit import Surrogates, success_inputs
from greybox_bo.model.laws import Laws
from greybox_bo.nlp.types import Block, Component, Expression, Slots, Var
from greybox_bo.problem.presence import EVERYWHERE
from greybox_bo.problem.rewrite.gdp.logic import equals
from greybox_bo.problem.whitebox.limits import Limit
from greybox_bo.problem.whitebox.plant import CompiledProblem

LIKELY_SUCCESS = 0.4  # on the scale from -1 (fails) to +1 (works)
BEND = 2.0
CERTAIN = 1e-10  # a deviation, as a share of the backoff


class Formulation:
    """The user's components keep their names. What is added goes on `model.acquisition`.

    Attributes:
        variable: the copy's Vars by the white box's slots.
        cost: the objective, turned into one to minimise; or several, turned into one.
        objectives: each in the user's sense, with the slots that it reads.
        limits: g of each chance constraint, by name. A formula imposes them through `require`.
        laws: the laws and unknown constants, or None.
        free: Vars in [0, 1] that a formula optimises along with the decisions.
        draws: Params that get new standard normal values for each step, by sample and GP.
    """

    def __init__(
        self, problem: CompiledProblem, gps: Surrogates, constraints: tuple[int, ...], form: Form
    ) -> None:
        self.white = white = problem.white
        self.form, self.names, self.constraints = form, problem.gp_names, constraints
        self.is_cautious = problem.caution is not None
        self.model, self.clones = white.copy_model()
        self.variable = {slot: self.clone_of(v) for slot, v in white.compiled.variables.items()}
        self.x = [self.variable[slot] for slot in white.x]
        self.y = {name: self.variable[s] for name, s in zip(self.names, white.y, strict=True)}
        self.input_slots = dict(zip(self.names, (s.tolist() for s in white.inputs), strict=True))
        self._presences = problem.presences
        self._decisions = dict(zip(problem.x_names, self.x, strict=True))
        self.free: list[Var] = []
        self.draws: list[dict[str, pyo.Param]] = []
        self.copies: list[tuple[int, Var]] = []  # (slot, a Var that repeats that variable)
        self.sites: list[Block] = []  # every block at which a GP is evaluated

        self.block = block = pyo.Block()
        self.model.add_component(unique_component_name(self.model, "acquisition"), block)
        block.kappa = pyo.Param(mutable=True, initialize=0.0)
        block.margin = pyo.Param(mutable=True, initialize=0.0)
        block.gp = pyo.Block(list(gps))
        self.gp = {name: Embedding(block.gp[name], gp, form) for name, gp in gps.items()}
        self.laws = Laws(white, block, self.variable) if len(white.latent) else None

        objective = self.clone_of(white.compiled.objective.source)
        objective.deactivate()
        self.cost = objective.expr if white.sign > 0 else -objective.expr
        self.cost_slots = white.compiled.objective.variables
        self.objectives = [(objective.expr, self.cost_slots)]
        if problem.goals:
            self.objectives = [(self.variable[s], [s]) for s in problem.goal_slots.tolist()]
            self.cost = self._towards_a_gap(problem)
        self.limits = {white.limits[i].name: self._release(white.limits[i]) for i in constraints}
        self.limit_slots = {white.limits[i].name: white.limits[i].slots for i in constraints}
        self._bounds = {name: y.bounds for name, y in self.y.items()}
        for y in self.y.values():  # clipping takes the place of the bounds that are no constraints
            _set_bounds(y, None, None)
        block.backoff = pyo.Param(list(self.limits), mutable=True, initialize=0.0)
        block.limit = pyo.Constraint(list(self.limits))
        self._success = {key: u for key, u in success_inputs(problem).items() if key in gps}

    def clone_of(self, component: Component) -> Component:
        return self.clones[id(component)]

    def require_success(self, deviations: Expression | None = None) -> None:
        """Keep to where runs are likely to work, or may work within so many deviations."""
        if self._success:
            self.block.likely_success = pyo.ConstraintList()
        for key, slots in self._success.items():
            latent = self.latent(key, self.features(slots))
            score = latent["mean"]
            if deviations is not None:
                score = score + deviations * latent["std"]
            self.block.likely_success.add(self.gp[key].output(score) >= LIKELY_SUCCESS)

    def features(self, slots: Slots) -> list[Var]:
        """The Vars that a GP takes for these slots."""
        return [self.variable[slot] for slot in self.white.features(slots).tolist()]

    def where_it_exists(
        self, name: str, value: Expression, otherwise: float | None = None
    ) -> Expression:
        """`value` on the routes that have this intermediate; elsewhere `otherwise`, or else what
        the model gives it there."""
        if (presence := self._presences[name]) == EVERYWHERE:
            return value
        exists, absent = presence.given(lambda x, level: equals(self._decisions[x], level))
        return exists * value + (1 - exists) * (absent if otherwise is None else otherwise)

    def inputs(self, name: str) -> list[Var]:
        return [self.variable[slot] for slot in self.input_slots[name]]

    def uncertain_inputs(self, name: str) -> list[int]:
        """The positions of the inputs of an intermediate's GP that depend on an intermediate."""
        return [j for j, slot in enumerate(self.input_slots[name]) if slot in self.white.uncertain]

    def latent(
        self, name: str, inputs: Sequence[Var], slopes: Sequence[int] = (), at: Block | None = None
    ) -> pyo.Var:
        """The latent outputs of a GP at `inputs`, on its own block or on the block `at`."""
        self.sites.append(self.block.gp[name] if at is None else at)
        return self.gp[name].attach(self.sites[-1], inputs, slopes)

    def intermediate(self, name: str, latent: Expression) -> Expression:
        """An intermediate at this latent value, clipped to its bounds unless they are limits."""
        clipped = self.gp[name].clipped(self.gp[name].output(latent), *self._bounds[name])
        return self.where_it_exists(name, clipped)

    def set_intermediates(self, slopes: bool, z: Mapping[str, Expression] | None = None) -> None:
        """y = clip(m + z sigma) for each, by default at its mean. `slopes` adds the GPs' own."""
        self.block.prediction = pyo.Constraint(self.names)
        for name, y in self.y.items():
            gp = self.latent(name, self.inputs(name), self.uncertain_inputs(name) if slopes else ())
            value = gp["mean"] if z is None else gp["mean"] + z[name] * gp["std"]
            self.block.prediction[name] = y == self.intermediate(name, value)
        self.set_laws(slopes)

    def set_laws(self, slopes: bool, shares: Sequence[Expression] = ()) -> None:
        """See `Laws.set`, if there are any."""
        if self.laws:
            self.laws.set(slopes, shares)

    def require(
        self, name: str, g: Expression, std: Expression | None = None, margin: Expression = 0
    ) -> None:
        """Keep `g` below zero by `margin` times its `std`, and by the backoff.

        Both vanish exactly where the `std` is at its floor: the limit of a unit that is switched
        off is 0, with no room inside.
        """
        backoff = self.block.backoff[name]
        if std is not None:
            doubt = std - STD_FLOOR
            g, backoff = g + margin * doubt, backoff * doubt / (std + CERTAIN * abs(backoff))
        self.block.limit[name] = g + backoff <= 0

    def add_cost_scale(self) -> None:
        """Let a later formula's deviation be `damped`."""
        self.block.usual_loss = pyo.Param(mutable=True, initialize=1.0)

    def damped(self, std: Expression) -> Expression:
        """The cost's deviation to first order, damped beyond the cost scale if there is one.

        That deviation grows without limit where a recycle is about to blow up, or a logarithm is
        little known. No gain lies behind it: the linearisation has ceased to hold.
        """
        if self.block.component("usual_loss") is None:
            return std
        return std / (1 + (std / self.block.usual_loss) ** 2)

    def report(self, quantities: Sequence[Expression]) -> None:
        """Add `block.report`, Vars that equal these quantities and can be read at any point."""
        block = self.block
        block.report = pyo.Var(range(len(quantities)))
        block.report_equation = pyo.Constraint(
            block.report.index_set(), rule=lambda _, i: block.report[i] == quantities[i]
        )

    def minimise(self, expression: Expression) -> None:
        self.block.objective = pyo.Objective(expr=expression)

    def _towards_a_gap(self, problem: CompiledProblem) -> Expression:
        """The worst of the costs, each measured from a gap's `corner` in units of its `sides`."""
        block, objectives = self.block, [goal.objective.name for goal in problem.goals]
        block.corner = pyo.Param(objectives, mutable=True, initialize=0.0)
        block.sides = pyo.Param(objectives, mutable=True, initialize=1.0)
        pairs = zip(objectives, problem.goals, strict=True)
        return worst(
            [(g.sign * self.clone_of(g.state) - block.corner[n]) / block.sides[n] for n, g in pairs]
        )

    def _release(self, limit: Limit) -> Expression:
        """Take one side of a constraint or of a Var's bounds out of the model; return its g."""
        component = self.clone_of(limit.component)
        if limit.is_bound:
            lower, upper = component.bounds
            _set_bounds(component, *((lower, None) if limit.sign > 0 else (None, upper)))
            return limit.sign * (component - limit.bound)
        body, other = component.body, component.lb if limit.sign > 0 else component.ub
        if other is None:
            component.deactivate()
        else:
            component.set_value(body >= other if limit.sign > 0 else body <= other)
        return limit.sign * (body - limit.bound)


Formula = Callable[[Formulation], None]  # adds to its block


def worst(terms: Sequence[Expression]) -> Expression:
    """A smooth maximum, of numbers or of Pyomo expressions.

    Where the terms are alike, it bends a little more than the volume of a box with these sides.
    So its least value on a front is near the point that adds most volume.
    """
    count, mean = len(terms), sum(terms) / len(terms)
    spread = sum((term - mean) ** 2 for term in terms) * (count - 1) / count
    return mean + (spread + ((count - 1) / BEND) ** 2) ** 0.5


def _set_bounds(variable: Var, lower: float | None, upper: float | None) -> None:
    variable.domain = pyo.Reals
    variable.setlb(lower)
    variable.setub(upper)
