"""What the fit of the laws and constants shows, in words for the log and the report."""

from collections.abc import Hashable

import numpy as np

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.problem.diagnosis import MOST_NAMES
from greybox_bo.problem.units import unit_of

UNDETERMINED = 0.25  # of the prior's variance: a combination of constants that keeps so much
TAKES_PART = 0.05  # of a constant's own variance, that lies in such combinations


def on_laws(estimate: Estimate) -> dict[Hashable, str]:
    """By subject."""
    found: dict[Hashable, str | None] = {
        "wrong model": _on_misfit(estimate),
        "scatter": _on_scatter(estimate),
        "undetermined": _on_constants(estimate),
    }
    if unsolved := [run.trial for run in estimate.runs if run.trial not in estimate.solved]:
        more = " and others" if len(unsolved) > MOST_NAMES else ""
        found["unsolved", *unsolved] = (
            f"The model has no solution at trial {', '.join(map(str, unsolved[:MOST_NAMES]))}{more}"
            " with the present estimate of its laws and parameters. Those readings are kept, and "
            "are learned from as soon as it has one. A better first guess may help."
        )
    return {subject: text for subject, text in found.items() if text}


def _on_misfit(estimate: Estimate) -> str | None:
    if not (wrong := estimate.misfit.wrong):
        return None
    cause = "The misses follow the decisions, as noise would not."
    if all(not isinstance(estimate.readings.quantities[i].noise, str) for i in wrong):
        cause = "That is more than their declared noise explains."
    return (
        f"The model looks wrong: no {_unknowns(estimate)} can meet the readings of "
        f"{_misses(estimate, wrong)}. {cause} The errors are widened, and the remaining gain "
        "cannot be told. Check those readings and the equations behind them. To learn what a "
        "formula gets wrong, declare it as the prior of a Law."
    )


def _on_scatter(estimate: Estimate) -> str | None:
    if not (scattered := estimate.misfit.scattered) or estimate.misfit.wrong:
        return None
    doubt = " If they are exact, the model is wrong." if estimate.misfit.in_doubt else ""
    return (
        f"No {_unknowns(estimate)} meet the readings of {_misses(estimate, scattered)}. The "
        "readings are taken to be noisy, so the best trial is chosen by the model's estimates."
        f"{doubt} If you know the noise, declare it, as in Measurement(..., noise=...)."
    )


def _on_constants(estimate: Estimate) -> str | None:
    """Not for few readings, nor for a wrong model: either leaves any constant open."""
    if estimate.misfit.wrong:
        return None
    constants, readings = estimate.problem.prepared.constants, estimate.readings
    if not constants or len(readings.values) <= len(constants) or len(readings.runs) < 2:
        return None
    root = estimate.root[estimate.weights.prior.columns[-1]]
    variances, combinations = np.linalg.eigh(root @ root.T)
    shares = (combinations[:, variances > UNDETERMINED] ** 2).sum(axis=1)
    names = [f"'{c.var.name}'" for c, s in zip(constants, shares, strict=True) if s > TAKES_PART]
    if not names:
        return None
    finding = f"say little about {names[0]}, so its estimate rests"
    if len(names) > 1:
        finding = (
            f"cannot tell {', '.join(names[:-1])} and {names[-1]} apart, so their estimates rest"
        )
    return (
        f"The readings so far {finding} on the first guess. Measure something else, run at other "
        "settings, or fix a parameter at a known value."
    )


def _unknowns(estimate: Estimate) -> str:
    white = estimate.problem.white
    if not white.laws:
        return "values of the parameters"
    return "smooth laws and values of the parameters" if len(white.constants) else "smooth laws"


def _misses(estimate: Estimate, quantities: list[int]) -> str:
    parts = []
    for i in quantities[:MOST_NAMES]:
        y = estimate.readings.quantities[i]
        amount = f"{estimate.misfit.misses[i]:.2g} {unit_of(y.var)}".rstrip()
        parts.append(f"'{y.name}' (off by {amount})")
    more = f" and {len(quantities) - MOST_NAMES} more" if len(quantities) > MOST_NAMES else ""
    readings = estimate.readings
    is_meant = np.isin(readings.quantity, quantities)
    worst = readings.trial[(np.abs(estimate.residuals / estimate.deviations) * is_meant).argmax()]
    return f"{', '.join(parts)}{more}. The largest miss is in trial {worst}"
