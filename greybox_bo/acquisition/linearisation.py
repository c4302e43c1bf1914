"""The standard deviation of any quantity in the model, to first order in the GPs' errors."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.numvalue import is_potentially_variable

from greybox_bo.acquisition.model import AcquisitionModel
from greybox_bo.errors import SolverError
from greybox_bo.nlp.gradients import Differentiator, Gradient
from greybox_bo.nlp.maps import ExternalCall, ExternalGradient, MapGreyBox, argument_bounds

STD_FLOOR = 1e-20  # keeps the root smooth where no intermediate matters


class Linearisation:
    """Total derivatives J_i = df/d(sigma_i eps_i), by equations that become part of the model.

    The white box is h(y, z) = 0 and each GP is y_i = m_i(u_i) + sigma_i eps_i. With

        r_i = y_i - grad(m_i)' u_i

    either of two linear systems gives J, through nested GPs and recycles alike:

        adjoint, one for each f:  d/d(y, z) of (f + lambda' h - sum_i J_i r_i) = 0
        tangent, one for each i:  dh t = 0, dr_k t = (1 if k = i else 0), and then J_i = df t

    Each is as large as the flowsheet, so the kind that needs fewer is written. Without `nested`,
    the grad(m_i) term is left out, as in the paper.
    """

    def __init__(self, step: AcquisitionModel, nested: bool) -> None:
        self._step, self._nested = step, nested
        white = step.white
        self._blocks = [block for block in white.blocks if block.unknowns[0] in white.uncertain]
        self._needs = {slot: block for block in self._blocks for slot in block.unknowns}
        self._name_of = dict(zip(white.y.tolist(), step.names, strict=True))
        variables = [v for slot, v in step.variable.items() if slot in white.uncertain]
        self._gradient = Differentiator(variables, self._external_slopes, step.form != "algebra")
        step.block.external_gradient = pyo.Block(pyo.Any)
        self._by_tangents = len(step.names) <= len(step.limits)
        self._have_tangents: set[int] = set()
        if self._by_tangents:
            step.block.tangent = pyo.Var(step.names, pyo.Any, dense=False, initialize=0.0)
            step.block.tangent_equation = pyo.ConstraintList()

    def slopes(self, name: str) -> list[int]:
        """The slopes that this GP must be attached with."""
        return self._step.uncertain_inputs(name) if self._nested else []

    def spread(self, name: str) -> Any:
        """Add and return the GP's own standard deviation, in the intermediate's units."""
        site = self._step.block.gp[name]
        outputs = site.latent.outputs
        site.gain = pyo.Var()  # dy / d(latent)
        slope = self._step.gp[name].output(outputs["mean"], order=1)
        site.gain_equation = pyo.Constraint(
            expr=site.gain == self._step.where_it_exists(name, slope, 0)
        )
        site.std = pyo.Expression(expr=site.gain * outputs["std"])
        return site.std

    def std(self, block: Any, quantity: Any, slots: Iterable[int]) -> Any:
        """Fill `block` for `quantity`, an expression in these slots; return sqrt(J' Sigma J)."""
        reached = self._upstream(slots)
        names = [name for slot, name in self._name_of.items() if slot in reached]
        block.jacobian = J = pyo.Var(names, initialize=0.0)
        (self._add_tangents if self._by_tangents else self._add_adjoints)(block, quantity, reached)
        variance = sum((J[name] * self._step.block.gp[name].std) ** 2 for name in names)
        block.std = pyo.Expression(expr=pyo.sqrt(variance + STD_FLOOR**2))
        return block.std

    def _add_adjoints(self, block: Any, quantity: Any, reached: set[int]) -> None:
        equations, J = self._equations(reached), block.jacobian
        block.adjoint = pyo.Var([equation.name for equation in equations], initialize=0.0)
        gradient = self._gradient(
            quantity
            + sum(a * h.body for a, h in zip(block.adjoint.values(), equations, strict=True))
            - sum(J[name] * self._unexplained(name) for name in J)
        )
        unknowns = [v for slot, v in self._step.variable.items() if slot in reached]
        block.stationarity = pyo.Constraint([variable.name for variable in unknowns])
        for key, variable in zip(block.stationarity.index_set(), unknowns, strict=True):
            block.stationarity[key] = gradient[id(variable)] == 0

    def _add_tangents(self, block: Any, quantity: Any, reached: set[int]) -> None:
        """All quantities share the tangents, so only the equations that are new are written."""
        step, new = self._step, reached - self._have_tangents
        self._have_tangents |= new
        number = {id(variable): slot for slot, variable in step.variable.items()}

        def along(gradient: Gradient, name: str) -> Any:
            return sum(d * step.block.tangent[name, number[key]] for key, d in gradient.items())

        residuals: list[tuple[Any, str | None]] = [(h.body, None) for h in self._equations(new)]
        residuals += [(self._unexplained(k), k) for slot, k in self._name_of.items() if slot in new]
        for residual, own in residuals:
            gradient = self._gradient(residual)
            for name in step.names:
                step.block.tangent_equation.add(along(gradient, name) == int(name == own))
        gradient, J = self._gradient(quantity), block.jacobian
        block.chain_rule = pyo.Constraint(list(J), rule=lambda _, i: J[i] == along(gradient, i))

    def _equations(self, slots: set[int]) -> list[Any]:
        """The white box's Constraints that determine these slots."""
        rows = (row for part in self._blocks if part.unknowns[0] in slots for row in part.rows)
        return [self._step.clone_of(row.source) for row in rows if row.is_constraint]

    def _unexplained(self, name: str) -> Any:
        """r: the intermediate, less what its GP's uncertain inputs explain to first order."""
        step = self._step
        site, inputs = step.block.gp[name], step.inputs(name)
        gp, latent = step.gp[name], site.latent
        return step.y[name] - sum(
            site.gain * latent.outputs[f"slope{j}"] * gp.steepness(j, latent) * inputs[j]
            for j in self.slopes(name)
        )

    def _upstream(self, slots: Iterable[int]) -> set[int]:
        """The uncertain slots among these, and all that they depend on."""
        step, reached, stack = self._step, set(), list(slots)
        while stack:
            slot = stack.pop()
            if slot in reached or slot not in step.white.uncertain:
                continue
            if slot in self._name_of:
                reached.add(slot)
                stack += step.input_slots[self._name_of[slot]] if self._nested else []
            else:
                reached.update(self._needs[slot].unknowns)
                stack += self._needs[slot].reads
        return reached

    def _external_slopes(self, call: Any) -> list[Any]:
        """A grey box whose outputs are the gradient of an ExternalFunction at this call."""
        if self._step.form == "algebra":
            raise SolverError(
                f"the derivative of ExternalFunction '{call.getname()}' has no algebraic form. "
                "Use the default solver or 'cyipopt'."
            )
        moves = [not isinstance(a, str) and is_potentially_variable(a) for a in call.args]
        template = [None if m else pyo.value(a) for m, a in zip(moves, call.args, strict=True)]
        names = [f"argument{i}" for i, moving in enumerate(moves) if moving]
        boxes = self._step.block.external_gradient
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


def require_limits(step: AcquisitionModel, linearisation: Linearisation, deviations: Any) -> None:
    """g + deviations * sigma_g <= 0 for each watched limit."""
    step.block.limit_sensitivity = pyo.Block(list(step.limits))
    for name, g in step.limits.items():
        std = linearisation.std(step.block.limit_sensitivity[name], g, step.limit_slots[name])
        step.require(name, g + deviations * std, std)
