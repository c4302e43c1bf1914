"""When the remaining gain is small enough to stop, and how to say so."""

import math
from numbers import Real

import numpy as np

from greybox_bo.errors import StudyError

ZERO = 1e-3  # of the objective's typical size


def checked_tolerance(tolerance: object) -> float | None:
    """The `tolerance` of `Study.optimize`, which is None or a share."""
    if tolerance is None:
        return None
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise StudyError(
            f"tolerance={tolerance!r} must be a share above 0 and below 1, such as 0.01 for 1 %. "
            "Leave it out to use the whole budget."
        )
    return float(tolerance)


def reason_to_stop(gain: float, best: float, opening: list[float], tolerance: float) -> str | None:
    """Why the search may stop, or None if it should go on.

    No gain is a small share of an optimum at zero. So it may also stop once the best objective
    and the gain both vanish beside the `opening` objectives, those of the first trials.
    """
    if gain <= tolerance * abs(best):
        return (
            f"the remaining gain, {gain:.3g}, is within {100 * tolerance:g} % of the best "
            f"objective, {best:.6g}"
        )
    typical = _typical(opening)
    if max(gain, abs(best)) <= tolerance * ZERO * typical:
        return (
            f"the best objective, {best:.3g}, and the remaining gain, {gain:.3g}, are as good as "
            f"zero beside the {typical:.3g} of the first trials"
        )
    return None


def most_gain_at_a_stop(best: float, opening: list[float], tolerance: float) -> float:
    """Above this gain there is no `reason_to_stop`."""
    return tolerance * max(abs(best), ZERO * _typical(opening))


def _typical(opening: list[float]) -> float:
    return float(np.median(np.abs(opening))) if opening else 0.0


def gain_in_words(gain: float, best: float, unit: str) -> str:
    """A sentence on the remaining gain, for a study that has a best trial."""
    if math.isinf(gain):
        return "The trials so far cannot tell how much better the optimum may be."
    if not gain:
        return "The model sees no point that could be better than the best trial."
    amount = f"{_two_digits(gain)} {unit}".rstrip()
    share = f" ({_two_digits(100 * gain / abs(best))} %)" if gain < abs(best) else ""
    return f"The optimum may plausibly be up to {amount}{share} better than the best trial."


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
