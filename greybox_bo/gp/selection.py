"""Which GP explains the data best: with which transform, logarithmic inputs, and noise."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from greybox_bo.gp import fitting
from greybox_bo.gp.data import TrainingSet
from greybox_bo.gp.replicates import noise_law
from greybox_bo.gp.transforms import Option, Scaling, Transform

# Log odds against each departure from the plain model: a few points favour any one by chance.
TRANSFORM_COST, FLIP_COST, NOISE_COST = 2.0, 1.0, 5.0
IGNORING_COST = 2.0  # and against doing without the user's prior
TUNING_COST = 2.0  # and against an asinh whose centre and scale were picked to suit the data
WIDE = 100.0  # the ratio of an input's ends beyond which its logarithm is the first guess
FAR_BEHIND = 5.0  # log odds; a model that trails by more gets little effort
FINE_NUGGETS = (1e-8, 1e-5, 1e-2)  # tried on an exact fit, which has a local optimum at none


@dataclass(frozen=True)
class Form:
    kind: str  # the name of the transform among the options
    logged: tuple[bool, ...]  # for each input
    scattered: bool  # whether a noise variance is learned


@dataclass(frozen=True, eq=False)
class Candidate:
    form: Form
    transform: Transform
    scaling: Scaling
    noise: np.ndarray  # each reading's known variance, or its exposure to the learned one
    likelihood: fitting.Likelihood
    parameters: np.ndarray
    handicap: float  # makes the costs of all forms comparable

    @property
    def cost(self) -> float:
        """Minus the log of the data's density, times the priors."""
        return self.likelihood(self.parameters)[0] + self.handicap


class Selection:
    """A search over forms, one aspect at a time, that goes on from where the last fit ended.

    `warm` holds an earlier search's `hyperparameters`.
    """

    def __init__(
        self,
        data: TrainingSet,
        options: Mapping[str, Option],
        settings: fitting.Settings,
        warm: Mapping[str, list[float]],
    ) -> None:
        self._data, self._settings = data, settings
        self._options = options
        self._warm: dict[Form, np.ndarray] = {}
        for key, parameters in warm.items():
            if (form := self._form(key)) is not None:
                self._warm[form] = np.array(parameters)
        self._fitted: dict[tuple[str, bool], Candidate] = {}

    def best(self) -> Candidate:
        data, last = self._data, next(iter(self._warm), None)
        if data.noise not in (0, "auto") or not data.varies(scattered=True):
            return self._best_form(data.noise == "learn", last)
        if data.has_replicates:  # they differ, since copies have been dropped
            return self._best_form(True, last)
        as_before = last is not None and last.scattered
        winner = self._best_form(as_before, last)
        if as_before:
            start = self._start([replace(winner.form, scattered=False)])
            noisy, exact = winner, self._improved(start, -math.inf)
        else:
            noisy, exact = self._with_noise(winner), winner
        if self._is_needed(noisy, exact) != as_before:
            winner = self._best_form(not as_before, winner.form)
        return winner

    def hyperparameters(self, winner: Candidate) -> dict[str, list[float]]:
        """The fitted parameters of each form, the winner's first."""
        return {self._key(c.form): c.parameters.tolist() for c in (winner, *self._fitted.values())}

    def _best_form(self, scattered: bool, last: Form | None) -> Candidate:
        winner = None
        # The last winner first: it tells the others whether they are worth the effort.
        for kind in sorted(self._options, key=lambda kind: last is None or kind != last.kind):
            logged = [form.logged for form in self._warm if form.kind == kind]
            logged += [self._usual(kind), *([last.logged] if last else [])]
            start = self._start(Form(kind, these, scattered) for these in dict.fromkeys(logged))
            found = self._improved(start, winner.cost if winner else math.inf)
            winner = found if winner is None or found.cost < winner.cost else winner
        assert winner is not None
        most_flips = self._data.may_be_logged.sum() if self._data.varies(scattered) else 0
        for _ in range(most_flips):
            flipped = min(self._flips(winner), key=lambda candidate: candidate.cost)
            if flipped.cost > winner.cost + FLIP_COST:
                break
            if (flipped := self._improved(flipped, winner.cost)).cost >= winner.cost:
                break
            winner = flipped
        self._fitted[winner.form.kind, scattered] = winner
        return winner

    def _flips(self, found: Candidate) -> Iterable[Candidate]:
        """The candidates with one input changed from linear to logarithmic or back."""
        for j in np.flatnonzero(self._data.may_be_logged):
            logged = tuple(was != (i == j) for i, was in enumerate(found.form.logged))
            flipped = self._candidate(replace(found.form, logged=tuple(map(bool, logged))))
            yield replace(flipped, parameters=found.parameters)

    def _with_noise(self, exact: Candidate) -> Candidate:
        start = self._start([replace(exact.form, scattered=True)])
        to_beat = self._cost_if_exact(start, exact.parameters) - NOISE_COST
        found = self._improved(start, to_beat)
        fine = (np.append(exact.parameters, math.log(nugget)) for nugget in FINE_NUGGETS)
        other = min((replace(start, parameters=p) for p in fine), key=lambda c: c.cost)
        if other.cost < min(found.cost, to_beat + NOISE_COST / 2):
            found = self._improved(other, to_beat)
        self._warm[found.form] = found.parameters
        return found

    def _is_needed(self, noisy: Candidate, exact: Candidate) -> bool:
        """Whether noise explains the data far better than either set of length scales without."""
        rivals = exact.parameters, noisy.parameters[:-1]
        return noisy.cost + NOISE_COST < min(self._cost_if_exact(noisy, p) for p in rivals)

    def _cost_if_exact(self, noisy: Candidate, parameters: np.ndarray) -> float:
        """The cost without noise, on all points: an exact fit omits close ones, which decide it."""
        return noisy.likelihood.without_nugget(parameters) + noisy.handicap

    def _start(self, forms: Iterable[Form]) -> Candidate:
        """The likeliest of these forms, at their priors' centres or where a like fit has ended."""
        starts = []
        for form in forms:
            starts.append(centre := self._candidate(form))
            if not self._data.varies(form.scattered):
                continue
            for known, parameters in self._warm.items():
                alike = (known.kind, known.scattered) == (form.kind, form.scattered)
                if alike and len(parameters) == len(centre.parameters):
                    clipped = np.clip(parameters, *centre.likelihood.bounds.T)
                    starts.append(replace(centre, parameters=clipped))
        return min(starts, key=lambda start: start.cost)

    def _improved(self, start: Candidate, to_beat: float) -> Candidate:
        """A warm start that trails far gets only a few steps to catch up."""
        found = start
        if self._data.varies(start.form.scattered):
            key = start.form.kind, start.form.scattered
            is_warm = any((form.kind, form.scattered) == key for form in self._warm)
            briefly = is_warm and start.cost > to_beat + FAR_BEHIND
            parameters = fitting.optimum(start.likelihood, start.parameters, briefly)
            found = replace(start, parameters=parameters)
        self._fitted[found.form.kind, found.form.scattered] = found
        return found

    def _candidate(self, form: Form) -> Candidate:
        data, option = self._data, self._options[form.kind]
        transform = option.transform
        scaling, used = data.scaling(form.logged), data.used(form.scattered)
        x, counts = scaling(data.x[used]), data.counts[used]
        t = option.targets(data.y, data.prior)
        means = data.means(t)[used]
        # The change of variables makes all costs densities of y.
        handicap = data.means(option.log_slopes)[used].sum()
        if form.scattered:
            noise, within, of_replicates = noise_law(data, t, option.log_slopes)
            handicap += of_replicates
            exposure = noise[used] / counts
            likelihood = fitting.Likelihood(x, means, None, self._settings, exposure, within)
        else:
            noise = data.known_noise(transform)
            variances = data.means(noise)[used] / counts
            likelihood = fitting.Likelihood(x, means, variances, self._settings)
        if transform.kind != "none":
            handicap += TRANSFORM_COST
        if form.kind.startswith("asinh"):
            handicap += TUNING_COST
        if data.prior is not None and option.mean is None:
            handicap += IGNORING_COST
        handicap += FLIP_COST * np.not_equal(form.logged, self._usual(form.kind)).sum()
        start = likelihood.start
        return Candidate(form, transform, scaling, noise, likelihood, start, float(handicap))

    def _usual(self, kind: str) -> tuple[bool, ...]:
        """Logarithms of the inputs go with a transform, as in a power law, or a wide range."""
        data, is_transformed = self._data, self._options[kind].transform.kind != "none"
        is_wide = data.box[:, 1] > WIDE * data.box[:, 0]
        return tuple((data.logged | (data.may_be_logged & (is_transformed | is_wide))).tolist())

    def _key(self, form: Form) -> str:
        """The transform, each input that departs from the usual scale, and "noise" if learned."""
        flipped = np.flatnonzero(np.not_equal(form.logged, self._usual(form.kind)))
        key = " ".join([form.kind, *map(str, flipped)])
        return f"{key} noise" if form.scattered else key

    def _form(self, key: str) -> Form | None:
        kind, *words = key.split(" ")
        if kind not in self._options:
            return None
        choices = zip(self._usual(kind), self._data.may_be_logged.tolist(), strict=True)
        logged = (usual != (free and str(j) in words) for j, (usual, free) in enumerate(choices))
        return Form(kind, tuple(logged), "noise" in words)
