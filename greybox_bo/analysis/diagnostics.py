"""Noise, rounding and wild readings, in words for the log, the command and the report."""

import logging
import math
from collections.abc import Hashable, Sequence

from greybox_bo.analysis.law_diagnostics import on_laws
from greybox_bo.analysis.scatter import Finding, Scatter, WildReading
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.model.hybrid import HybridModel
from greybox_bo.observations.data import Dataset
from greybox_bo.observations.replicates import Group, Replicates
from greybox_bo.observations.slips import Slip, slips
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.units import unit_of

logger = logging.getLogger(__name__)

MOST_NAMED = 6  # trials


class Notes:
    """Says each thing once. What it remembers bears on the log, and on nothing else.

    Attributes:
        is_quiet: True keeps all out of the log, for a caller that shows it itself.
    """

    def __init__(self, intermediates: Sequence[Intermediate], scatter: list[Scatter]) -> None:
        self._intermediates, self._scatter = intermediates, scatter
        self._logged: set[Hashable] = set()
        self._occasions: set[Hashable] = set()  # on which wild readings have been looked for
        self._wild: list[list[WildReading]] = [[] for _ in intermediates]
        self.is_quiet = False

    def on_readings(
        self,
        model: HybridModel,
        findings: list[Finding],
        replicates: list[Replicates],
        thorough: bool = False,
    ) -> list[str]:
        """All that there is to say. Unless `thorough`, a wild reading may be found only later."""
        found: dict[Hashable, str] = {}
        for i, (y, finding) in enumerate(zip(self._intermediates, findings, strict=True)):
            wild = self._wild_readings(i, model, finding, thorough)
            beyond = slips(y, data := model.observations.datasets[i])
            text = on_scatter(y, finding.gp, replicates[i].widest(), bool(wild or beyond))
            if text and not data.states_errors:
                found[y.name] = text
            found |= {(y.name, reading.trial): on_wild_reading(y, reading) for reading in wild}
            found |= {(y.name, slip.trial): on_slip(y, slip) for slip in beyond}
        if model.laws:
            found |= on_laws(model.laws)
        self._log(found)
        return list(found.values())

    def on_slips(self, datasets: list[Dataset]) -> None:
        for y, data in zip(self._intermediates, datasets, strict=True):
            self._log({(y.name, slip.trial): on_slip(y, slip) for slip in slips(y, data)})

    def _wild_readings(
        self, i: int, model: HybridModel, finding: Finding, thorough: bool
    ) -> list[WildReading]:
        """A look takes fits, so it waits for a new suspect, or for twice as many readings."""
        if finding.gp is None:
            return []
        data, row = model.observations.datasets[i], finding.suspect
        suspect = None if row is None else (data.trials[row], data.readings[row])
        occasion = i, finding.fitted.bit_length(), suspect
        if thorough or occasion not in self._occasions:
            count = None if thorough or suspect else finding.fitted
            self._wild[i] = self._scatter[i].wild_readings(model, count)
            self._occasions.add(occasion)
        return [
            wild for wild in self._wild[i] if wild.value in data.readings[data.trials == wild.trial]
        ]

    def _log(self, found: dict[Hashable, str]) -> None:
        for subject, text in found.items():
            if subject not in self._logged and not self.is_quiet:
                logger.warning("%s", text)
                self._logged.add(subject)


def on_scatter(
    y: Intermediate, gp: GaussianProcess | None, replicates: Group | None, has_wild: bool
) -> str | None:
    """What the readings show that the declaration does not say. `replicates` disagree."""
    if y.noise not in (0, "auto"):
        return None
    if gp is not None and gp.noise_:
        value = "<standard deviation>" if has_wild else f"{gp.noise_:.2g}"
        inflated = ", which a wild reading inflates" if has_wild else ""
        return (
            f"The readings of '{y.name}' are noisy, with a standard deviation of about "
            f"{_amount(gp.noise_, y, 2)}{inflated}. "
            + (f"Replicates disagree: {_spread(replicates, y)}. " if replicates else "")
            + "The best trial is chosen by the model's estimates, not by single readings. If you "
            f"know the noise, declare it, as in Intermediate(..., noise={value})."
        )
    if replicates:
        return (
            f"Replicates of '{y.name}' disagree: {_spread(replicates, y)}. The best trial is "
            "chosen by their mean. If the readings scatter, declare Intermediate(..., "
            "noise='learn') or their standard deviation; if not, check them and the "
            "intermediate's inputs."
        )
    if gp is not None and gp.rounding_:
        return (
            f"The readings of '{y.name}' appear to be rounded to {_amount(gp.rounding_, y)}, and "
            "the model allows for that. Give more digits if you have them, or declare the error, "
            f"as in Intermediate(..., noise={gp.rounding_ / math.sqrt(12):.1g})."
        )
    return None


def on_wild_reading(y: Intermediate, reading: WildReading) -> str:
    return (
        f"Trial {reading.trial} reads {_amount(reading.value, y)} for '{y.name}', where the other "
        f"trials suggest about {_amount(reading.expected, y, 3)}. That may be a slip or a real, "
        "sharp change. The reading still counts: check it, and amend the trial or repeat that run."
    )


def on_slip(y: Intermediate, slip: Slip) -> str:
    return (
        f"Trial {slip.trial} reads {_amount(slip.value, y)} for '{y.name}', far beyond its bound "
        f"of {_amount(slip.bound, y)}. That is a likely slip, so predictions still keep to the "
        "bound, unless `caution` is set. "
        "The reading is learned from all the same: check it, and amend or retract the trial."
    )


def _spread(replicates: Group, y: Intermediate) -> str:
    numbers = [str(number) for number in sorted(replicates)]
    if len(numbers) > MOST_NAMED:
        numbers[MOST_NAMED - 1 :] = [f"{len(numbers) - MOST_NAMED + 1} more"]
    low, high = min(replicates.values()), max(replicates.values())
    return f"trials {', '.join(numbers[:-1])} and {numbers[-1]} read {low:g} to {_amount(high, y)}"


def _amount(value: float, y: Intermediate, digits: int = 6) -> str:
    return f"{float(f'{value:.{digits}g}'):g} {unit_of(y.var)}".rstrip()
