"""The flowsheet with each GP at its mean: recycles closed, and what each GP's error does to it."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from greybox_bo.acquisition import bois
from greybox_bo.acquisition.compiled import CompiledAcquisition
from greybox_bo.acquisition.data import Evidence, Surrogates
from greybox_bo.acquisition.model import AcquisitionModel
from greybox_bo.problem.whitebox.plant import CompiledProblem


class Predicted(NamedTuple):
    """A row for each point; NaN where there is no solution."""

    values: np.ndarray  # (N, slots) of the white box
    stds: np.ndarray  # (N, intermediates): each GP's own deviation
    effects: np.ndarray  # (N, objectives + watched limits, intermediates): that times d/dy


class PredictedFlowsheet:
    """Keeps its compiled model; `update` brings in new GPs."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self._white = problem, problem.white
        self._watched: tuple[int, ...] | None = None

    def update(self, gps: Surrogates, evidence: Evidence, watched: tuple[int, ...]) -> None:
        """`gps` are the intermediates'. The solutions in `evidence` are where solving starts."""
        if watched != self._watched:
            self._build(gps, watched)
        self._compiled.update(gps, evidence)

    def at(self, points: np.ndarray) -> Predicted:
        white, count = self._white, len(self._white.y)
        table = self._compiled.read(points, self._variables)
        stds, effects, states = np.split(table, [count, self._reported], axis=1)
        values = np.tile(white.start, (len(points), 1))
        values[:, self._slots] = states
        values[:, white.x] = points
        white.system.solve(values)  # for the slots that are no Vars
        values[np.ix_(~np.isfinite(values[:, white.y]).all(axis=1), white.system.unknowns)] = np.nan
        return Predicted(values, stds, effects.reshape(len(points), -1, count))

    def _build(self, gps: Surrogates, watched: tuple[int, ...]) -> None:
        step = AcquisitionModel(self._problem, gps, watched, "reusable")
        block, linearisation = step.block, bois.moments(step, nested=True)
        block.goal_sensitivity = pyo.Block(range(len(self._problem.goals)))
        for i, slot in enumerate(self._problem.goal_slots.tolist()):
            linearisation.std(block.goal_sensitivity[i], step.variable[slot], [slot])
        block.limit_sensitivity = pyo.Block(list(step.limits))
        for name, g in step.limits.items():
            linearisation.std(block.limit_sensitivity[name], g, step.limit_slots[name])
        stds = {name: block.gp[name].std for name in step.names}
        quantities: list[Any] = list(stds.values())
        objectives = list(block.goal_sensitivity.values()) or [block.sensitivity]
        for J in (part.jacobian for part in (*objectives, *block.limit_sensitivity.values())):
            quantities += [J[name] * std if name in J else 0 for name, std in stds.items()]
        reported = step.report(quantities)
        self._compiled = CompiledAcquisition(step, self._problem.domain)
        solved = set(self._compiled.system.unknowns.tolist())
        variables = self._compiled.compiled.variables
        unknowns = {id(variables[slot]) for slot in solved & variables.keys()}
        self._slots = [slot for slot, variable in step.variable.items() if id(variable) in unknowns]
        self._variables = reported + [step.variable[slot] for slot in self._slots]
        self._reported, self._watched = len(reported), watched
