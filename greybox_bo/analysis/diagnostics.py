"""Noise, rounding and wild readings, in words for the log, the command and the report."""

import math

from greybox_bo.analysis.scatter import WildReading
from greybox_bo.gp.process import GaussianProcess
from greybox_bo.observations.replicates import Group
from greybox_bo.observations.slips import Slip
from greybox_bo.problem.declaration import Intermediate
from greybox_bo.problem.units import unit_of

MOST_NAMED = 6  # trials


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
        "bound. The reading is learned from all the same: check it, and amend or retract the trial."
    )


def _spread(replicates: Group, y: Intermediate) -> str:
    numbers = [str(number) for number in sorted(replicates)]
    if len(numbers) > MOST_NAMED:
        numbers[MOST_NAMED - 1 :] = [f"{len(numbers) - MOST_NAMED + 1} more"]
    low, high = min(replicates.values()), max(replicates.values())
    return f"trials {', '.join(numbers[:-1])} and {numbers[-1]} read {low:g} to {_amount(high, y)}"


def _amount(value: float, y: Intermediate, digits: int = 6) -> str:
    return f"{float(f'{value:.{digits}g}'):g} {unit_of(y.var)}".rstrip()
