"""The plots of several objectives: the front, and how the runs have filled it."""

from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from greybox_bo.nlp.types import Objective
from greybox_bo.report import drawing
from greybox_bo.report.drawing import BLUE, GREY, INK, ORANGE, Panel, dots
from greybox_bo.report.findings import Findings, NothingToShow
from greybox_bo.study.formatting import label
from greybox_bo.study.trial import objective_values

VIEW = 0.25  # of the front's extent, on each side of it
# As shares of the axes:
LABEL_SIZE = np.array([0.045, 0.04])
LABEL_PLACES = 0.03 * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1), (0, 1.4), (0, -1.4)])


def front(findings: Findings) -> list[Panel]:
    if not findings.problem.goals:
        raise NothingToShow("This needs several objectives. plot_convergence shows one.")
    findings.require_a_model()
    objectives, signs = zip(*findings.problem.aims, strict=True)
    on_front = [trial.number for trial in findings.state.pareto]
    groups: dict[str, list[list[float]]] = {"on the front": [], "beaten": [], "infeasible": []}
    for trial in findings.estimates:
        kind = "beaten" if trial.feasible else "infeasible"
        groups["on the front" if trial.number in on_front else kind].append(objective_values(trial))
    points = [findings.state.trade_off.costs * signs]
    points += [np.reshape(rows, (-1, len(objectives))) for rows in groups.values()]
    return [
        partial(
            _draw_front, [objectives[i], objectives[j]], [p[:, [i, j]] for p in points], on_front
        )
        for i, j in combinations(range(len(objectives)), 2)
    ]


def progress(findings: Findings) -> list[Panel]:
    if not findings.state.pareto:
        raise NothingToShow(findings.state.why_no_best())
    return [partial(_draw_progress, findings.state.trade_off.progress, findings.trials[-1].number)]


def _draw_front(
    objectives: list[Objective], groups: list[np.ndarray], numbers: list[int], axes: Axes
) -> None:
    predicted, on_front, beaten, infeasible = groups
    drawing.enlarge(axes)
    for name in "xy":
        drawing.set_scale(axes, name, "linear")
    dots(axes, *predicted.T, color=BLUE, alpha=0.3, mew=0, label="predicted front")
    dots(axes, *beaten.T, color=GREY, label="beaten")
    dots(axes, *infeasible.T, color=GREY, mfc="none", label="infeasible")
    dots(axes, *on_front.T, color=ORANGE, mec=INK, mew=0.6, label="on the front")
    axes.margins(0.07)
    low, high = np.transpose([axes.get_xlim(), axes.get_ylim()])
    if len(both := np.vstack([predicted, on_front])) > 1 and np.ptp(both, axis=0).all():
        # A poor trial can lie so far off that the front would shrink to a dot.
        reach = VIEW * np.ptp(both, axis=0)
        low, high = (
            np.maximum(both.min(axis=0) - reach, low),
            np.minimum(both.max(axis=0) + reach, high),
        )
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    _number(axes, (on_front - low) / (high - low), numbers)
    drawing.legend(axes, columns=4)
    drawing.name_axes(axes, *map(label, objectives))


def _number(axes: Axes, places: np.ndarray, numbers: list[int]) -> None:
    """Beside each point, where that hides no other number. The table has them all."""
    taken = np.empty((0, 2))
    for place, number in zip(places, numbers, strict=True):
        offers = place + LABEL_PLACES
        others = np.vstack([taken, places[(places != place).any(axis=1)]])
        gaps = (np.abs(offers[:, None] - others) / LABEL_SIZE).max(axis=2, initial=0)
        is_free = (gaps[:, : len(taken)] >= 1).all(axis=1)
        if is_free.any():
            room = np.minimum(gaps.min(axis=1, initial=1), 1)
            x, y = chosen = offers[np.argmax(room * is_free)]
            taken = np.vstack([taken, chosen])
            size = drawing.SMALL
            axes.text(
                x, y, str(number), transform=axes.transAxes, ha="center", va="center", size=size
            )


def _draw_progress(volumes: dict[int, float], last: int, axes: Axes) -> None:
    numbers, shares = list(volumes), [100 * volume for volume in volumes.values()]
    axes.step(
        [*numbers, last], [*shares, shares[-1]], where="post", color=INK, lw=1.2, label="reached"
    )
    dots(axes, numbers, shares, color=BLUE, label="feasible")
    axes.axhline(100, color=GREY, lw=0.8, ls="--", label="predicted front")
    axes.set_ylim(0, 104)
    drawing.whole_ticks(axes)
    drawing.legend(axes)
    drawing.name_axes(axes, "trial", "hypervolume [%]")
