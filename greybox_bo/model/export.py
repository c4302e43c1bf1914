"""The hybrid model to take away: the user's own, with the learned means as plain algebra."""

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.var import ScalarVar

from greybox_bo.estimation.experiments import functions_of
from greybox_bo.gp import algebra
from greybox_bo.gp.embedding import Embedding
from greybox_bo.model.data_range import DataRange, Inputs
from greybox_bo.model.fit import success_inputs
from greybox_bo.model.formulation import LIKELY_SUCCESS
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.model.pickling import make_picklable
from greybox_bo.nlp.types import Block, Expression, Var
from greybox_bo.problem.presence import EVERYWHERE, Presence
from greybox_bo.problem.rewrite.cloning import forget_rules
from greybox_bo.problem.rewrite.gdp.logic import equals
from greybox_bo.problem.stand_ins import StandIn
from greybox_bo.problem.whitebox.equations import Solution


def plain_model(model: HybridModel, start: Solution) -> Block:
    """See `Study.hybrid_model`. Its variables have the values of `start`."""
    return _Export(model, start).finished()


class _Export:
    def __init__(self, model: HybridModel, start: Solution) -> None:
        self._model, self._problem, self._white = model, model.problem, model.problem.white
        self._copy, self._clones = self._white.copy_model()
        variables = self._white.compiled.variables
        self._variable = {slot: self._clones[id(v)] for slot, v in variables.items()}
        for slot, variable in self._variable.items():
            if not variable.fixed and np.isfinite(value := start.values[slot]):
                variable.set_value(float(value), skip_validation=True)
        self._block = pyo.Block()
        self._copy.add_component(unique_component_name(self._copy, "learned"), self._block)
        self._inputs = Inputs(self._block)
        self._ranges: dict[tuple[str, float, float], DataRange] = {}

    def finished(self) -> Block:
        self._add_intermediates()
        self._add_laws()
        self._add_success()
        self._inputs.close()
        self._hold_what_is_not_free()
        if goals := self._problem.goals:
            self._clones[id(self._problem.objective)].parent_block().deactivate()
            self._clones[id(goals[0].objective)].activate()
        for variable in self._copy.component_objects(pyo.Var):
            if isinstance(variable, StandIn):  # other tools need names that they can look up
                variable.doc, variable.__class__ = variable.name, ScalarVar
        forget_rules(self._copy)
        make_picklable(self._copy)
        return self._copy

    def _add_intermediates(self) -> None:
        block, white, model = self._block, self._white, self._model
        block.gp = pyo.Block(self._problem.gp_names)
        block.prediction = pyo.Constraint(self._problem.gp_names)
        broken = {(white.y_bounds[i], white.limits[i].sign) for i in model.broken_bounds}
        for i, y in enumerate(self._problem.intermediates):
            gp, variable = model.gps[y.name], self._variable[white.y[i]]
            exists, absent = self._exists(y.presence)
            seen = gp.scaling_.inverse(gp.posterior_.inputs)
            inputs = [
                self._input(slot, white.compiled.variables[slot].name, column, exists)
                for slot, column in zip(white.inputs[i].tolist(), seen.T, strict=True)
            ]
            embedding = Embedding(block.gp[y.name], gp, "algebra")
            lower = None if (i, -1) in broken else variable.lb
            upper = None if (i, 1) in broken else variable.ub
            mean = embedding.clipped(embedding.mean(inputs), lower, upper)
            size = float(np.abs(model.observations.datasets[i].readings).max()) or 1.0
            block.prediction[y.name] = (
                variable - exists * mean - (1 - exists) * absent
            ) / size == 0
            # The clipped mean keeps to these bounds. IPOPT's barrier would drive it from its start.
            kept = variable.lb if lower is None else None, variable.ub if upper is None else None
            variable.domain, variable.bounds = pyo.Reals, kept

    def _add_laws(self) -> None:
        if (estimate := self._model.laws) is None:
            return
        block, white = self._block, self._white
        block.law, block.site = pyo.ConstraintList(), pyo.Block(pyo.Any)
        for slot, value in zip(white.constants.tolist(), estimate.weights.constants, strict=True):
            self._variable[slot].fix(float(value))
        for law, functions in zip(white.laws, functions_of(white), strict=True):
            seen = white.encoded(law.given[0], estimate.visited(law.name))
            names = [
                f"{short} of {law.name}"
                for short, slot in zip(law.law.inputs, law.given[0].tolist(), strict=True)
                for _ in white.binaries.get(slot, [slot])
            ]
            sites = next(iter(law.law.outputs.values())).sites
            for site, slots, latents in zip(sites, law.inputs, law.latents.tolist(), strict=True):
                exists = self._exists(site.presence)[0]
                triples = zip(slots.tolist(), names, seen.T, strict=True)
                inputs = [self._input(*triple, exists) for triple in triples]
                for latent, own in zip(latents, estimate.weights.sums(functions), strict=True):
                    mean = algebra.weighted_sum(block.site[len(block.site)], *own, inputs)
                    block.law.add(self._variable[latent] == mean)

    def _add_success(self) -> None:
        """Once runs have failed, a recommendation keeps to where they are likely to work."""
        block, white = self._block, self._white
        if not (gps := self._model.success):
            return
        block.success, block.likely_success = pyo.Block(list(gps)), pyo.Constraint(list(gps))
        for key, gp in gps.items():
            slots = white.features(success_inputs(self._problem)[key]).tolist()
            score = Embedding(block.success[key], gp, "algebra").mean(
                [self._variable[slot] for slot in slots]
            )
            block.likely_success[key] = score >= LIKELY_SUCCESS

    def _input(self, slot: int, name: str, seen: np.ndarray, exists: Expression) -> Var:
        """What a mean takes for this slot, whose values in the runs were `seen`."""
        white = self._white
        if not len(seen) or slot in white.priors or any(slot in b for b in white.binaries.values()):
            return self._variable[slot]
        key = name, float(seen.min()), float(seen.max())
        data = self._ranges.setdefault(key, DataRange(*key))
        return self._inputs.watched(self._variable[slot], data, exists)

    def _exists(self, presence: Presence) -> tuple[Expression, Expression]:
        if presence == EVERYWHERE:
            return 1, 0
        slot_of = dict(zip(self._problem.x_names, self._white.x.tolist(), strict=True))
        return presence.given(lambda x, level: equals(self._variable[slot_of[x]], level))

    def _hold_what_is_not_free(self) -> None:
        """Fix the discrete decisions and the conditions. A Param that is one acts again."""
        self._block.condition = pyo.ConstraintList()
        for j, slot in enumerate(self._white.x.tolist()):
            variable, value = self._variable[slot], self._model.domain.held.get(j)
            if value is not None:
                variable.set_value(value, skip_validation=True)
            if (param := getattr(variable, "param", None)) is not None:
                param.set_value(value)
                variable.bounds = None, None
                self._block.condition.add(variable == param)
            elif value is not None or variable.is_integer():
                variable.fix()
