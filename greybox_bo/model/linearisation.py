"""The standard deviation of any quantity in the model, to first order in the GPs' errors."""

from collections.abc import Iterable, Mapping

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.numvalue import is_potentially_variable

from greybox_bo.errors import SolverError
from greybox_bo.model.deviation import STD_FLOOR
from greybox_bo.model.formulation import Formulation
from greybox_bo.nlp.gradients import Differentiator, Gradient
from greybox_bo.nlp.maps import ExternalCall, ExternalGradient, MapGreyBox, argument_bounds
from greybox_bo.nlp.types import Block, Constraint, Expression


class Linearisation:
    """Total derivatives J_i = df/d(sigma_i eps_i), by equations that become part of the model.

    The white box is h(y, z) = 0 and each GP is y_i = m_i(u_i) + sigma_i eps_i. With

        r_i = y_i - grad(m_i)' u_i

    either of two linear systems gives J, through nested GPs and recycles alike:

        adjoint, one for each f:  d/d(y, z) of (f + lambda' h - sum_i J_i r_i) = 0
        tangent, one for each i:  dh t = 0, dr_k t = (1 if k = i else 0), and then J_i = df t

    Each is as large as the flowsheet, so the kind that needs fewer is written. Without `nested`,
    the grad(m_i) term is left out, as in the paper.

    A law's latent value at a site, or a constant's, is such a y too. But their errors are
    correlated, so their part of the deviation comes from one grey box, `Deviation`.
    """

    def __init__(self, nlp: Formulation, nested: bool) -> None:
        self._nlp, self._nested = nlp, nested
        white = nlp.white
        self._blocks = [block for block in white.blocks if block.unknowns[0] in white.uncertain]
        self._needs = {slot: block for block in self._blocks for slot in block.unknowns}
        self._name_of = dict(zip(white.y.tolist(), nlp.names, strict=True))
        variables = [v for slot, v in nlp.variable.items() if slot in white.uncertain]
        self._gradient = Differentiator(variables, self._external_slopes, nlp.form != "algebra")
        nlp.block.external_gradient = pyo.Block(pyo.Any)
        self._by_tangents = len(nlp.names) <= len(nlp.limits) and not nlp.laws
        self._latent = set(white.latent.tolist())
        self._have_tangents: set[int] = set()
        if self._by_tangents:
            nlp.block.tangent = pyo.Var(nlp.names, pyo.Any, dense=False, initialize=0.0)
            nlp.block.tangent_equation = pyo.ConstraintList()

    def set_intermediates(self, z: Mapping[str, Expression] | None = None) -> None:
        """As `Formulation.set_intermediates`, and with each GP's `spread`."""
        self._nlp.set_intermediates(self._nested, z)
        for name in self._nlp.names:
            self.spread(name)

    def slopes(self, name: str) -> list[int]:
        """The slopes that this GP must be attached with."""
        return self._nlp.uncertain_inputs(name) if self._nested else []

    def spread(self, name: str) -> None:
        """Add `std`, the GP's own standard deviation, in the intermediate's units."""
        site = self._nlp.block.gp[name]
        outputs = site.latent.outputs
        site.gain = pyo.Var()  # dy / d(latent)
        slope = self._nlp.gp[name].output(outputs["mean"], order=1)
        site.gain_equation = pyo.Constraint(
            expr=site.gain == self._nlp.where_it_exists(name, slope, 0)
        )
        site.std = pyo.Expression(expr=site.gain * outputs["std"])

    def std(self, block: Block, quantity: Expression, slots: Iterable[int]) -> Expression:
        """Fill `block` for `quantity`, an expression in these slots; return sqrt(J' Sigma J)."""
        reached = self._upstream(slots)
        names = [name for slot, name in self._name_of.items() if slot in reached]
        block.jacobian = pyo.Var(names, initialize=0.0)
        if latents := sorted(self._latent & reached):
            block.by_latent = pyo.Var(latents, initialize=0.0)
        (self._add_tangents if self._by_tangents else self._add_adjoints)(block, quantity, reached)
        variance = sum(effect**2 for effect in self.effects(block).values())
        if self._nlp.laws:
            of_laws = 0
            if latents:
                of_laws = self._nlp.laws.deviation(block, dict(block.by_latent.items())) - STD_FLOOR
            block.of_laws = pyo.Expression(expr=of_laws)
            variance += block.of_laws**2
        block.std = pyo.Expression(expr=pyo.sqrt(variance + STD_FLOOR**2))
        return block.std

    def effects(self, block: Block) -> dict[str, Expression]:
        """J_i sigma_i in a block that `std` has filled, for each intermediate that matters."""
        return {name: J * self._nlp.block.gp[name].std for name, J in block.jacobian.items()}

    def require_limits(self, deviations: Expression, relief: Expression | None = None) -> None:
        """g + deviations * sigma_g <= 0 for each chance constraint.

        With `relief`, so many of the deviations that come from laws and constants are taken off.
        """
        nlp = self._nlp
        nlp.block.limit_sensitivity = pyo.Block(list(nlp.limits))
        for name, g in nlp.limits.items():
            std = self.std(nlp.block.limit_sensitivity[name], g, nlp.limit_slots[name])
            if relief is not None:
                g = g - relief * nlp.block.limit_sensitivity[name].of_laws
            nlp.require(name, g, std, deviations)

    def _add_adjoints(self, block: Block, quantity: Expression, reached: set[int]) -> None:
        equations, J = self._equations(reached), block.jacobian
        block.adjoint = pyo.Var([equation.name for equation in equations], initialize=0.0)
        gradient = self._gradient(
            quantity
            + sum(a * h.body for a, h in zip(block.adjoint.values(), equations, strict=True))
            - sum(J[name] * self._unexplained(name) for name in J)
            - sum(
                block.by_latent[s] * self._unexplained_latent(s)
                for s in sorted(self._latent & reached)
            )
        )
        unknowns = [v for slot, v in self._nlp.variable.items() if slot in reached]
        block.stationarity = pyo.Constraint([variable.name for variable in unknowns])
        for key, variable in zip(block.stationarity.index_set(), unknowns, strict=True):
            block.stationarity[key] = gradient[id(variable)] == 0

    def _add_tangents(self, block: Block, quantity: Expression, reached: set[int]) -> None:
        """All quantities share the tangents, so only the equations that are new are written."""
        nlp, new = self._nlp, reached - self._have_tangents
        self._have_tangents |= new
        number = {id(variable): slot for slot, variable in nlp.variable.items()}

        def along(gradient: Gradient, name: str) -> Expression:
            return sum(d * nlp.block.tangent[name, number[key]] for key, d in gradient.items())

        residuals: list[tuple[Expression, str | None]] = [
            (h.body, None) for h in self._equations(new)
        ]
        residuals += [(self._unexplained(k), k) for slot, k in self._name_of.items() if slot in new]
        for residual, own in residuals:
            gradient = self._gradient(residual)
            for name in nlp.names:
                nlp.block.tangent_equation.add(along(gradient, name) == int(name == own))
        gradient, J = self._gradient(quantity), block.jacobian
        block.chain_rule = pyo.Constraint(list(J), rule=lambda _, i: J[i] == along(gradient, i))

    def _equations(self, slots: set[int]) -> list[Constraint]:
        """The white box's Constraints that determine these slots."""
        rows = (row for part in self._blocks if part.unknowns[0] in slots for row in part.rows)
        return [self._nlp.clone_of(row.source) for row in rows if row.is_constraint]

    def _unexplained(self, name: str) -> Expression:
        """r: the intermediate, less what its GP's uncertain inputs explain to first order."""
        nlp = self._nlp
        site, inputs = nlp.block.gp[name], nlp.inputs(name)
        gp, latent = nlp.gp[name], site.latent
        return nlp.y[name] - sum(
            site.gain * latent.outputs[f"slope{j}"] * gp.steepness(j, latent) * inputs[j]
            for j in self.slopes(name)
        )

    def _unexplained_latent(self, slot: int) -> Expression:
        assert self._nlp.laws is not None
        slopes = self._nlp.laws.own.slopes.get(slot, ())
        return self._nlp.variable[slot] - sum(slope * u for slope, u in slopes)

    def _upstream(self, slots: Iterable[int]) -> set[int]:
        """The uncertain slots among these, and all that they depend on."""
        nlp, reached, stack = self._nlp, set(), list(slots)
        while stack:
            slot = stack.pop()
            if slot in reached or slot not in nlp.white.uncertain:
                continue
            if slot in self._name_of or slot in self._latent:
                reached.add(slot)
                stack += nlp.white.inputs_of.get(slot, []) if self._nested else []
            else:
                reached.update(self._needs[slot].unknowns)
                stack += self._needs[slot].reads
        return reached

    def _external_slopes(self, call: Expression) -> list[Expression]:
        """A grey box whose outputs are the gradient of an ExternalFunction at this call."""
        if self._nlp.form == "algebra":
            raise SolverError(
                f"the derivative of ExternalFunction '{call.getname()}' has no algebraic form. "
                "Use the default solver or 'cyipopt'."
            )
        moves = [not isinstance(a, str) and is_potentially_variable(a) for a in call.args]
        template = [None if m else pyo.value(a) for m, a in zip(moves, call.args, strict=True)]
        names = [f"argument{i}" for i, moving in enumerate(moves) if moving]
        boxes = self._nlp.block.external_gradient
        site = boxes[len(boxes)]
        function = ExternalGradient(ExternalCall(call._fcn, template, argument_bounds(call)))
        site.box = ExternalGreyBoxBlock()
        site.box.set_external_model(MapGreyBox(function, names, names))
        site.argument = pyo.Constraint(names)
        slopes = []
        for i, (moving, argument) in enumerate(zip(moves, call.args, strict=True)):
            if moving:
                site.argument[f"argument{i}"] = site.box.inputs[f"argument{i}"] == argument
            slopes.append(site.box.outputs[f"argument{i}"] if moving else 0)
        return slopes
