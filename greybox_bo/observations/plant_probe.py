"""Whether the runs of a problem with laws or constants were made on today's plant.

A law's inputs at its sites rest on the fit, so no run can keep them. It keeps a probe of the plant
instead: what the model's equations made of one point, with given values for all that is unknown.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from greybox_bo.errors import ProblemError
from greybox_bo.observations.kept_inputs import ROUNDING_ERROR, Move, Review
from greybox_bo.problem.units import unit_of
from greybox_bo.problem.whitebox import agreement
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import PLANT, Record

Probe = dict[str, Any]  # "x", "y" and "gives" by name, and the "units" of them all


class Probes:
    """`earlier` has the value of each setting that a stored probe may lack."""

    def __init__(self, problem: CompiledProblem, earlier: Mapping[str, float]) -> None:
        self._problem, self._earlier, white = problem, earlier, problem.white
        self._given = np.concatenate([white.y, white.unknown]).tolist()
        gives = [white.read, *white.inputs, *(law.given.ravel() for law in white.laws)]
        variables = white.compiled.variables
        skipped = {
            *white.features(white.x).tolist(),
            *white.x.tolist(),
            *self._given,
            *white.priors,
        }
        slots = [s for s in np.concatenate(gives).tolist() if s in variables and s not in skipped]
        self._gives = {variables[slot].name: slot for slot in slots}
        named = (variables[slot] for slot in (*white.x.tolist(), *self._given, *slots))
        self._units = {variable.name: unit_of(variable) for variable in named}
        self._verdicts: dict[str, Move | bool] = {}

    @cached_property
    def today(self) -> dict[str, Probe]:
        """The probe of today's model by its name; none if the model has no first solution."""
        problem, white = self._problem, self._problem.white
        if not white.roots.initial or not self._gives:
            return {}
        values = white.roots.initial[0]
        x = problem.named(problem.domain.snapped(values[white.x]))
        y = {white.compiled.variables[slot].name: float(values[slot]) for slot in self._given}
        gives = {}
        with errors_logged("at its initial values"):
            gives = self._solved(x, y)
        if not gives:
            return {}
        probe = {"x": problem.labelled(x), "y": y, "gives": gives, "units": self._units}
        digest = hashlib.sha256(json.dumps(probe, default=str).encode()).hexdigest()
        return {f"plant {digest[:12]}": json.loads(json.dumps(probe, default=str))}

    def review(self, trials: Sequence[Record], stored: Mapping[str, Probe]) -> Review:
        """A run whose probe cannot be compared, as when a law is added, gets today's."""
        found = Review({}, {}, {})
        runs = [r for r in trials if not r.black_box and r.teaches(self._problem)]
        for record in runs:
            name = str(record.inputs.get(PLANT, ""))
            if name not in self._verdicts and name in stored:
                self._verdicts[name] = name in self.today or self._compared(stored[name])
            verdict = self._verdicts.get(name, False)
            found.today[record.number] = {PLANT: next(iter(self.today))} if self.today else {}
            if isinstance(verdict, Move):
                found.moved[record.number] = verdict
            elif self.today and not verdict:
                found.owed[record.number] = found.today[record.number]
        return found

    def _compared(self, probe: Probe) -> Move | bool:
        """What has moved; or else whether the probe still says all that today's does."""
        problem = self._problem
        if any(self._units.get(name, unit) != unit for name, unit in probe["units"].items()):
            return False
        with errors_logged("at a stored point"), suppress(ProblemError):
            x = problem.point(problem.labelled(self._earlier) | probe["x"])
            gives = self._solved(problem.named(x), probe["y"])
            for name in (name for name in probe["gives"] if name in self._gives):
                stored, today = probe["gives"][name], gives.get(name, math.nan)
                if not abs(today - stored) <= agreement.TOLERANCE * abs(stored) + ROUNDING_ERROR:
                    return Move(name, stored, today)
            return bool(gives.keys() <= probe["gives"].keys())
        return False

    def _solved(self, x: dict[str, float], y: dict[str, float]) -> dict[str, float]:
        values = self._problem.solve_by_name(x, y).values
        return {n: float(values[s]) for n, s in self._gives.items() if np.isfinite(values[s])}
