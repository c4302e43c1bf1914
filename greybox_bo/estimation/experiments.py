"""What a run would read for given laws and constants: a run of the plant, or of one law alone."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from greybox_bo.errors import ProblemError
from greybox_bo.estimation.functions import Prior, Weights
from greybox_bo.gp.basis import SumsMap
from greybox_bo.nlp.equations.adjoints import Adjoints, Source
from greybox_bo.nlp.equations.continuation import walk_to
from greybox_bo.nlp.equations.newton import THOROUGH, WALKING, Attempt, Effort
from greybox_bo.nlp.equations.square import SquareSystem
from greybox_bo.nlp.equations.structure import EquationBlock, downstream, solve_order
from greybox_bo.nlp.translation.compiled import Row
from greybox_bo.nlp.translation.translate import Call
from greybox_bo.nlp.types import Slots
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.whitebox.equations import WhiteBox, errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem

# In the place of a law's name: a run of the plant, and one that has read every law at every site.
PLANT, EVERY_SITE = "", " "
AT_ONCE = Effort(THOROUGH.tolerance, (Attempt(10, within_bounds=True, damped=False),))
NEARBY = Effort(THOROUGH.tolerance, WALKING.attempts)


class Effects(NamedTuple):
    """How some quantities at N points move with the latent values. Lists are by function."""

    inputs: list[np.ndarray]  # (N, sites, inputs)
    of_sites: list[np.ndarray]  # (N, quantities, sites)
    of_constants: np.ndarray  # (N, quantities, constants)

    @classmethod
    def split(cls, inputs: list[np.ndarray], effects: np.ndarray) -> "Effects":
        """From `effects` whose last axis has each function's sites, and then the constants."""
        ends = np.cumsum([u.shape[1] for u in inputs], dtype=int)
        *of_sites, of_constants = np.split(effects, ends, axis=2)
        return cls(inputs, of_sites, of_constants)

    def of_weights(self, prior: Prior) -> np.ndarray:
        """(N, quantities, weights of the bases)."""
        parts = []
        for function, u, effects in zip(prior.functions, self.inputs, self.of_sites, strict=True):
            features = function.basis.features(u.reshape(-1, u.shape[2]))
            parts.append(effects @ features.reshape(*u.shape[:2], features.shape[1]))
        return np.concatenate([*parts, self.of_constants], axis=2)


def functions_of(white: WhiteBox) -> list[range]:
    """For each law, the numbers of its outputs among all functions."""
    ends = np.cumsum([0, *(law.latents.shape[1] for law in white.laws)]).tolist()
    return list(map(range, ends, ends[1:]))


class Experiment:
    """Values are arrays (N, slots) of the white box.

    For `EVERY_SITE` the flowsheet is not solved: the sites' inputs stay as the readings give them.

    Attributes:
        given: the slots that a run sets, and those of its intermediates.
        read: the slots of its `readings`.
    """

    def __init__(self, problem: CompiledProblem, name: str) -> None:
        self.name, self._problem = PLANT if name == EVERY_SITE else name, problem
        self._white = white = problem.white
        self.readings: Sequence[Intermediate]
        if self.name == PLANT:
            self.given, self.read = np.append(white.x, white.y), white.read
            self.readings, blocks = problem.readings, white.blocks
            self._sites = [len(law.inputs) for law in white.laws]
            if name == EVERY_SITE:
                self.read, blocks = _at_the_sites(white)
        else:
            bench = problem.benches[name]
            self.given, self.read = bench.sites.given[0], bench.sites.values[0]
            self.readings, blocks = bench.told, bench.require_equations()
            self._sites = [int(law is bench.sites) for law in white.laws]
        self._maps, self._calls = [SumsMap() for _ in white.laws], []
        for law, function, count in zip(white.laws, self._maps, self._sites, strict=True):
            inputs, latents = law.inputs[:count].tolist(), law.latents[:count].tolist()
            calls = [Call(function, u, out) for u, out in zip(inputs, latents, strict=True)]
            self._calls += [_row(call, k) for k in range(law.latents.shape[1]) for call in calls]
        rows = [row for block in blocks for row in block.rows] + self._calls
        unknowns = [slot for block in blocks for slot in block.unknowns]
        ordered = solve_order(rows, unknowns + [row.slots[0] for row in self._calls])
        if ordered is None:
            raise ProblemError("with the laws in place the model's equations are singular.")
        self.system = SquareSystem(white.compiled, ordered, white.newton_bounds)

    def solve(self, weights: Weights, values: np.ndarray, effort: Effort = THOROUGH) -> np.ndarray:
        """Solve in place, from the start that `values` holds; which rows solved?"""
        self.use(weights)
        values[:, self._white.constants] = weights.constants
        return self.system.solve(values, effort)

    def track(self, weights: Weights, values: np.ndarray) -> bool:
        """Whether all rows solve, from the solutions that they hold for weights nearby."""
        if self._at_once is None:
            return bool(self.solve(weights, values, NEARBY).all())
        self.use(weights)
        values[:, self._white.constants] = weights.constants
        starts = values.copy()
        if len(missed := np.flatnonzero(~self._at_once.solve(values, AT_ONCE))):
            again = starts[missed]
            is_solved = self.system.solve(again, NEARBY)
            values[missed] = again
            return bool(is_solved.all())
        return True

    @cached_property
    def _at_once(self) -> SquareSystem | None:
        """All that the weights move as one block, if that spares Newton's method site by site."""
        white, blocks = self._white, self.system.blocks
        if self.system.newton_stages < 2:
            return None
        moved = downstream(blocks, white.latent.tolist())
        blocks = [block for block in blocks if block.unknowns[0] in moved]
        rows = [row for block in blocks for row in block.rows]
        whole = EquationBlock(rows, [slot for block in blocks for slot in block.unknowns])
        return SquareSystem(white.compiled, [whole], white.newton_bounds)

    def solved(self, weights: Weights, given: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """At these values of the `given` slots, by continuation if need be. NaN if that fails."""
        starts = starts.copy()
        starts[:, self._white.constants] = weights.constants
        values = starts.copy()
        values[:, self.given] = given
        with errors_logged("with the present estimate of its laws and parameters"):
            missed = np.flatnonzero(~self.solve(weights, values))
            walk_to(self.system, values, missed, starts.__getitem__)
            return values
        if len(values) > 1:  # the user's function may fail at only some of them
            pairs = zip(given[:, None], starts[:, None], strict=True)
            return np.vstack([self.solved(weights, *pair) for pair in pairs])
        values[:, self.system.unknowns] = np.nan
        return values

    def is_solved(self, values: np.ndarray) -> np.ndarray:
        return np.isfinite(values[:, self.system.unknowns]).all(axis=1)

    def inputs(self, values: np.ndarray) -> list[np.ndarray]:
        """For each law, (N, sites, inputs)."""
        pairs = zip(self._white.laws, self._sites, strict=True)
        return [values[:, law.inputs[:count]] for law, count in pairs]

    def visited(self, values: np.ndarray) -> list[np.ndarray]:
        """For each law, its inputs (sites, inputs) at all sites that exist."""
        found = self.inputs(values)
        if self.name == PLANT:
            x = dict(zip(self._problem.x_names, values[:, self._white.x].T, strict=True))
            pairs = zip(self._white.laws, found, strict=True)
            found = [u[law.exist(x, len(values))] for law, u in pairs]
        return [u.reshape(-1, u.shape[-1]) for u in found]

    def effects(self, weights: Weights, values: np.ndarray) -> Effects:
        """On the readings, at `values` that these weights solve."""
        self.use(weights)
        pairs = zip(self.inputs(values), functions_of(self._white), strict=True)
        inputs = [u for u, functions in pairs for _ in functions]
        return Effects.split(inputs, self._adjoints(values))

    @cached_property
    def _adjoints(self) -> Adjoints:
        sources: list[Source] = [*self._calls, *self._white.constants.tolist()]
        return Adjoints(self._white.compiled, self.system.blocks, sources, self.read.tolist())

    def use(self, weights: Weights) -> None:
        for function, numbers in zip(self._maps, functions_of(self._white), strict=True):
            function.sums = weights.sums(numbers)


class Experiments(dict[str, Experiment]):
    """By the name of the law that runs alone, or as above. Each is built when it is first used."""

    def __init__(self, problem: CompiledProblem) -> None:
        self.problem = problem

    def __missing__(self, name: str) -> Experiment:
        self[name] = Experiment(self.problem, name)
        return self[name]


def _at_the_sites(white: WhiteBox) -> tuple[Slots, list[EquationBlock]]:
    """The laws' values for the slots that are read, and just the equations that give those."""
    outputs, values = (
        np.concatenate([getattr(law, name).ravel() for law in white.laws]).tolist()
        for name in ("outputs", "values")
    )
    value_of, latents = dict(zip(outputs, values, strict=True)), set(white.latent.tolist())
    rows = [row for b in white.blocks for row in b.rows if not latents.isdisjoint(row.variables)]
    return np.array([value_of[slot] for slot in white.read.tolist()]), [EquationBlock(rows, values)]


def _row(call: Call, output: int) -> Row:
    slots: Slots = np.array([call.outputs[output], *call.inputs])
    return Row(slots.tolist(), np.unique(slots).tolist(), call=call, output=output)
