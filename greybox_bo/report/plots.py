"""The plots. Each is a list of panels, for a figure's grid or for the page."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from greybox_bo.nlp.types import Objective
from greybox_bo.problem.choice import options_of
from greybox_bo.report import drawing, front
from greybox_bo.report.drawing import BLUE, GREY, INK, ORANGE, RED, Panel, dots
from greybox_bo.report.findings import (
    DEVIATIONS,
    Findings,
    NothingToShow,
    Parity,
    Shares,
    Slice,
    examining,
)
from greybox_bo.study.formatting import label, unit
from greybox_bo.study.study import Study
from greybox_bo.study.trial import Trial

BAND_VIEW = 2.0  # of a slice's own extent, on each side of it
FLAT = 1e-9  # of the objective's size
STAR: dict[str, Any] = {"marker": "*", "ms": 13, "color": ORANGE, "mec": INK, "mew": 0.6, "ls": ""}


def plot_convergence(study: Study) -> Figure:
    """Plot each trial's objective with the best so far, and how far each is from the best.

    With several objectives it plots the hypervolume that the runs have reached.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, convergence)


def plot_front(study: Study) -> Figure:
    """Plot the trade-off between objectives: the trials, and the predicted Pareto front.

    The problem must have several objectives. Each pair gets a panel.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, front.front)


def plot_parity(study: Study) -> Figure:
    """Plot how well each GP predicts each observation from all the others.

    The bars are two standard deviations each way, so about 19 in 20 should cross the diagonal.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, parity)


def plot_slices(study: Study) -> Figure:
    """Plot the predicted objective along each decision, through the best point.

    The band is two standard deviations each way. The problem must have one objective.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, slices)


def plot_uncertainty(study: Study) -> Figure:
    """Plot each intermediate's share of the objective's variance.

    One panel is for the decisions' whole ranges, and one for near the best point. If the objective
    depends on nothing that is learned, the panels are of the limits. The problem must have one
    objective.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, uncertainty)


def figure_of(study: Study, panels_of: Callable[[Findings], list[Panel]]) -> Figure:
    with examining(study) as findings:
        try:
            panels = panels_of(findings)
        except NothingToShow as why:
            panels = [partial(drawing.note, text=str(why))]
    return drawing.figure(panels)


def convergence(findings: Findings) -> list[Panel]:
    if findings.problem.goals:
        return front.progress(findings)
    trials = [trial for trial in findings.trials if trial.status in ("complete", "failed")]
    if not trials:
        raise NothingToShow("No trial has finished yet.")
    best, sign = findings.best, findings.sign
    numbers, values = _series([trial for trial in findings.estimates if trial.feasible])
    record = sign * np.minimum.accumulate(sign * values)
    steps = np.append(numbers, trials[-1].number), np.append(record, record[-1:])
    shown = [findings.as_now(trial) for trial in trials if not findings.is_unconfirmed(trial)]
    series = shown, findings.predictions(), steps, best
    panels: list[Panel] = [partial(_draw_trials, findings.objective, trials, *series)]
    if best and (values != best.objective).any():
        gaps = np.abs(np.array([values, record]) - best.objective)
        panels.append(partial(_draw_gaps, findings.objective, trials, numbers, gaps))
    return panels


def parity(findings: Findings) -> list[Panel]:
    return [partial(_draw_parity, found) for found in findings.parities()]


def slices(findings: Findings) -> list[Panel]:
    anchor = findings.anchor, findings.anchor_name
    return [partial(_draw_slice, findings.objective, *anchor, s) for s in findings.slices()]


def uncertainty(findings: Findings) -> list[Panel]:
    names = [*findings.problem.gp_names, "laws and parameters"]
    return [partial(_draw_shares, names, s) for s in findings.shares()]


def _series(trials: list[Trial]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([t.number for t in trials]), np.array([t.objective for t in trials])


def _along_trials(axes: Axes, trials: list[Trial]) -> None:
    first, last = trials[0].number, trials[-1].number
    margin = max(0.5, 0.04 * (last - first))
    axes.set_xlim(first - margin, last + margin)
    drawing.whole_ticks(axes)
    drawing.legend(axes)


def _draw_trials(
    objective: Objective,
    trials: list[Trial],
    shown: list[Trial],
    predicted: dict[int, float],
    steps: tuple[np.ndarray, np.ndarray],
    best: Trial | None,
    axes: Axes,
) -> None:
    solved = [trial for trial in shown if np.isfinite(trial.objective)]
    drawing.fit_scale(axes, "y", np.hstack([_series(solved)[1], steps[1], *predicted.values()]))
    dots(axes, list(predicted), list(predicted.values()), "+", color=GREY, label="predicted")
    dots(axes, *_series([t for t in solved if t.feasible]), color=BLUE, label="feasible")
    infeasible = _series([t for t in solved if not t.feasible])
    dots(axes, *infeasible, color=GREY, mfc="none", label="infeasible")
    foot = axes.get_xaxis_transform()
    for status, marker, name in (("failed", "x", "failed"), ("complete", "^", "no solution")):
        x = [t.number for t in shown if t.status == status and not np.isfinite(t.objective)]
        dots(axes, x, [0.025] * len(x), marker, color=RED, transform=foot, label=name)
    if best:
        axes.step(*steps, where="post", color=INK, lw=1.2, label="best so far")
        axes.plot(best.number, best.objective, label="best", **STAR)
    if not solved and not predicted:
        axes.set_yticks([])
    axes.margins(y=0.1)
    _along_trials(axes, trials)
    drawing.name_axes(axes, "trial", label(objective))


def _draw_gaps(
    objective: Objective, trials: list[Trial], numbers: np.ndarray, both: np.ndarray, axes: Axes
) -> None:
    gaps, record = both  # of each trial, and of the best so far
    drawing.set_scale(axes, "y", "log")
    apart = gaps > 0
    dots(axes, numbers[apart], gaps[apart], color=BLUE, label="feasible")
    if record.any():  # it drops off the foot of the axis at the best trial
        axes.step(numbers, record, where="post", color=INK, lw=1.2, label="best so far")
    decades = np.log10(gaps[apart])
    axes.set_ylim(10 ** np.floor(decades.min() - 0.1), 10 ** np.ceil(decades.max() + 0.1))
    _along_trials(axes, trials)
    suffix = f" [{unit(objective)}]" if unit(objective) else ""
    drawing.name_axes(axes, "trial", f"distance from the best{suffix}")


def _draw_parity(found: Parity, axes: Axes) -> None:
    measured, many = found.measured, len(found.measured) > drawing.MOST_VECTOR_MARKS
    drawing.fit_scale(axes, "xy", measured)
    missed = ~((found.low <= measured) & (measured <= found.high))
    ends = np.array([measured.min(), measured.max()])
    axes.plot(ends, ends, color=GREY, lw=0.8)
    if found.prior is not None:
        dots(axes, measured, found.prior, "s", color=ORANGE, mfc="none")
    for chosen, colour, marker, name in ((~missed, BLUE, "o", "within"), (missed, RED, "D", "off")):
        dots(axes, measured[chosen], found.predicted[chosen], marker, color=colour, label=name)
    axes.set_ylim(axes.get_ylim())  # before the bars: one long one would flatten all else
    colours = np.where(missed, RED, BLUE).tolist()
    axes.vlines(measured, found.low, found.high, colors=colours, lw=1, alpha=0.55, rasterized=many)
    caption = f"measured ({(~missed).sum()} of {len(missed)} within ±{DEVIATIONS}σ)"
    if found.prior is not None:
        axes.legend(axes.lines[1:2], ["prior"], loc="best", frameon=False, fontsize=drawing.SMALL)
    drawing.name_axes(axes, caption, "predicted from the others", label(found.component))


def _draw_slice(objective: Objective, anchor: Trial, called: str, found: Slice, axes: Axes) -> None:
    x, mean, name = found.x, found.mean, found.decision.name
    if not np.isfinite(mean).any():
        return drawing.note(axes, f"The white box has no solution along {name}.")
    low, high = mean - DEVIATIONS * found.std, mean + DEVIATIONS * found.std
    if not found.infeasible.any() and np.ptp([low, high], axis=1).max() <= FLAT * abs(mean).max():
        return drawing.note(axes, f"At {called}, {name} has no effect on {objective.name}.")
    drawing.fit_scale(axes, "y", mean)
    if axes.get_yscale() == "linear" and np.nanmax(high) > drawing.WIDE * np.nanmax(abs(mean)):
        drawing.fit_scale(axes, "y", np.concatenate([mean, low, high]))
    drawing.set_scale(axes, "x", "linear")
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.22, "label": f"±{DEVIATIONS}σ"}
    if found.decision.is_integer():
        dots(axes, x, mean, color=BLUE, label="predicted")
        axes.vlines(x, low, high, lw=min(7, 150 / len(x)), **band)
        drawing.whole_ticks(axes)
    else:
        axes.plot(x, mean, color=BLUE, lw=1.5, label="predicted")
        axes.fill_between(x, low, high, lw=0, **band)
    place = anchor.x[name]
    if options := options_of(found.decision):
        place, slant = options.index(place), 40 if len(options) > 3 else 0
        names = [drawing.literal(str(option), 14, 1)["s"] for option in options]
        axes.set_xticks(range(len(names)), names, rotation=slant, parse_math=False)
    axes.plot(place, anchor.objective, label=called, **STAR)
    edges = np.concatenate(
        [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
    )
    for where, colour, meaning in (
        (found.infeasible, GREY, "infeasible"),
        (np.isnan(mean), RED, "no solution"),
    ):
        runs = edges[np.flatnonzero(np.diff(where, prepend=False, append=False))].reshape(-1, 2)
        for i, run in enumerate(runs):
            axes.axvspan(*run, color=colour, alpha=0.2, lw=0, zorder=0, label="" if i else meaning)
    axes.margins(y=0.07)
    if options:
        axes.set_xlim(edges[0], edges[-1])
    if axes.get_yscale() == "linear":
        keep_curve_in_view(axes, np.append(mean, anchor.objective), found.std)
    if axes.get_yscale() == "log":  # the band may reach zero, which is endlessly far down
        axes.set_ylim(
            bottom=np.nanmin([*mean, anchor.objective if anchor.objective > 0 else np.nan]) / 4
        )
    drawing.legend(axes)
    drawing.name_axes(axes, label(found.decision), label(objective))


def keep_curve_in_view(axes: Axes, mean: np.ndarray, std: np.ndarray) -> None:
    """A band that is very wide along part of a slice would flatten the curve, so it is cut off."""
    least, most = np.nanmin(mean), np.nanmax(mean)
    typical = DEVIATIONS * np.median(std[np.isfinite(std)]) if np.isfinite(std).any() else 0.0
    if reach := BAND_VIEW * max(most - least, typical):
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, least - reach), min(top, most + reach))


def _draw_shares(names: list[str], found: Shares, axes: Axes) -> None:
    drawing.bars(axes, names, found.shares)
    spread = f"median σ {found.typical_std:.3g} {found.unit}".strip()
    drawing.name_axes(axes, f"share of the variance of {found.name} [%]")
    axes.title.set_text(f"{found.region}\n{spread}")
