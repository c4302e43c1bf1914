"""Which decisions matter, and a map of the objective over the two that matter most."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from greybox_bo.analysis.leeway import LOSS
from greybox_bo.nlp.types import Objective, Var
from greybox_bo.problem.whitebox.written_limits import name_of
from greybox_bo.report import drawing
from greybox_bo.report.drawing import GREY, INK, RED, Panel, dots
from greybox_bo.report.findings import Findings, NothingToShow
from greybox_bo.report.plots import STAR, figure_of
from greybox_bo.study.conclusion import influences
from greybox_bo.study.formatting import label, percent, significant
from greybox_bo.study.study import Study

GRID, SMALLEST_GRID = 41, 9  # points along each side; a large model gets fewer
BANDS = 9  # of colour
LIMIT_COLOURS = (RED, "#cc79a7", "#009e73", "#7a4a00")  # further limits are only hatched


@dataclass(frozen=True)
class Map:
    """The arrays have a row for each value of the second decision."""

    decisions: list[Var]
    ticks: list[np.ndarray]
    is_logarithmic: list[bool]
    objective: np.ndarray  # NaN where the flowsheet has no solution
    excesses: dict[str, np.ndarray]  # by the name of each limit that breaks somewhere: > 0 there
    centre: np.ndarray
    at_the_centre: float
    runs: dict[str, np.ndarray]  # (N, 2), by their outcome


def plot_importance(study: Study) -> Figure:
    """Plot each decision's part in the variance of the predicted objective over the box.

    These are the total Sobol indices of `Study.sensitivity`. Each objective gets a panel.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, importance)


def plot_contour(study: Study) -> Figure:
    """Plot the predicted objective over the two decisions that matter most, with limits and runs.

    The other decisions stay as recommended. The problem must have one objective.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, contour)


def importance(findings: Findings) -> list[Panel]:
    findings.require_a_model()
    if not (found := influences(findings.state, None)):
        raise NothingToShow("Every decision is constant.")
    names, shares = [one.variable.name for one in found], np.array([i.importances for i in found])
    if np.isnan(shares).all():
        raise NothingToShow("The flowsheet has a solution in too little of the box to tell.")
    return [
        partial(_draw_importance, objective, names, np.nan_to_num(column))
        for (objective, _), column in zip(findings.problem.aims, shares.T, strict=True)
    ]


def contour(findings: Findings) -> list[Panel]:
    return [partial(_draw_map, findings.objective, findings.sign, _map(findings))]


def _draw_importance(
    objective: Objective, names: list[str], shares: np.ndarray, axes: Axes
) -> None:
    drawing.bars(axes, names, shares)
    drawing.name_axes(axes, "part in its variance over the box [%]", title=objective.name)


def _map(findings: Findings) -> Map:
    problem, response, anchor = findings.problem, findings.response, findings.anchor
    domain, answer = response.model.domain, findings.conclusion.answer
    importances = findings.state.importances
    numbers = [j for j in importances if not domain.is_choice[j]]
    if len(numbers) < 2:
        raise NothingToShow("A contour needs two decisions that are numbers.")
    pair = sorted(numbers, key=lambda j: -np.nan_to_num(importances[j][0]))[:2]
    centre = answer.point if answer else np.array(problem.point(anchor.x))
    count = max(int(np.sqrt(response.affordable(GRID**2))), SMALLEST_GRID)
    is_logarithmic = [domain.scales[j] == "log" for j in pair]
    ticks = [
        findings.along(centre, j, count, is_log)
        for j, is_log in zip(pair, is_logarithmic, strict=True)
    ]
    points = np.tile(centre, (len(ticks[0]) * len(ticks[1]), 1))
    points[:, pair] = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    predicted, shape = response.over(points), (len(ticks[1]), len(ticks[0]))
    objective = response.objectives(predicted)[:, 0]
    if np.isfinite(objective).sum() < 4:
        raise NothingToShow("The flowsheet has a solution in too little of this plane.")
    g = np.array([s.limits - s.tolerances for s in predicted.solutions])
    g[np.isnan(objective)] = np.nan
    excesses: dict[str, np.ndarray] = {}
    for i in np.argsort(-(g > 0).sum(axis=0), kind="stable")[: (g > 0).any(axis=0).sum()]:
        name = name_of(problem.white.limits[i])
        excesses[name] = np.fmax(excesses.get(name, np.nan), g[:, i].reshape(shape))
    return Map(
        decisions=[problem.decisions[j] for j in pair],
        ticks=ticks,
        is_logarithmic=is_logarithmic,
        objective=objective.reshape(shape),
        excesses=excesses,
        centre=centre[pair],
        at_the_centre=answer.recommendation.objective if answer else anchor.objective,
        runs=_runs(findings, [problem.x_names[j] for j in pair]),
    )


def _runs(findings: Findings, names: list[str]) -> dict[str, np.ndarray]:
    found: dict[str, list[list[float]]] = {"run": [], "infeasible run": [], "failed run": []}
    for trial in findings.trials:
        if trial.status in ("complete", "failed") and trial.x.keys() >= set(names):
            kind = "run" if trial.feasible or findings.is_unconfirmed(trial) else "infeasible run"
            kind = "failed run" if trial.status == "failed" else kind
            found[kind].append([trial.x[name] for name in names])
    return {kind: np.reshape(rows, (-1, 2)) for kind, rows in found.items()}


def _draw_map(objective: Objective, sign: float, found: Map, axes: Axes) -> None:
    drawing.enlarge(axes)
    for name, is_logarithmic in zip("xy", found.is_logarithmic, strict=True):
        drawing.set_scale(axes, name, "log" if is_logarithmic else "linear")
    _draw_bands(objective, sign, found, axes)
    level = found.at_the_centre + sign * LOSS * abs(found.at_the_centre)
    _draw_line(axes, found, found.objective - level, f"loses {percent(LOSS)}", INK, "--")
    if found.excesses:
        worst = np.fmax.reduce([g / np.nanmax(np.abs(g)) for g in found.excesses.values()])
        axes.contourf(*found.ticks, worst, [0, 2], colors="white", alpha=0.55, hatches=["//"])
        axes.collections[-1].set(edgecolor=GREY, linewidth=0)
    for (name, g), colour in zip(found.excesses.items(), LIMIT_COLOURS, strict=False):
        _draw_line(axes, found, g, drawing.in_a_legend(name), colour, "-")
    styles = ("o", INK), ("o", "white"), ("x", INK)
    for (kind, runs), (marker, fill) in zip(found.runs.items(), styles, strict=True):
        dots(
            axes,
            runs[:, 0],
            runs[:, 1],
            marker,
            color=INK,
            mfc=fill,
            mew=0.8,
            label=kind,
            clip_on=False,
        )
    axes.plot(*found.centre, label="design", clip_on=False, zorder=5, **STAR)
    axes.set(xlim=found.ticks[0][[0, -1]], ylim=found.ticks[1][[0, -1]])
    drawing.legend(axes, columns=2 if found.excesses else 3)
    drawing.name_axes(axes, *map(label, found.decisions))


def _draw_bands(objective: Objective, sign: float, found: Map, axes: Axes) -> None:
    """Each band covers a like area, so that one steep corner cannot take all the colours."""
    values = found.objective[np.isfinite(found.objective)]
    quantiles = np.quantile(values, np.linspace(0, 1, BANDS + 1)[1:-1])
    if (gap := np.diff(np.unique(quantiles)).min(initial=np.inf)) == np.inf:
        return
    levels = np.unique(quantiles.round(-int(np.floor(np.log10(gap)))))
    shades = colormaps["Blues"](np.linspace(0.62, 0.04, len(levels) + 1))[:: int(sign)]
    cmap, norm = colors.from_levels_and_colors(levels.tolist(), shades.tolist(), extend="both")
    bands = axes.contourf(
        *found.ticks, found.objective, levels, cmap=cmap, norm=norm, extend="both"
    )
    numbers = ticker.FuncFormatter(lambda value, _: significant(value, 7).replace("-", "−"))
    bar = axes.figure.colorbar(bands, ax=axes, ticks=levels, format=numbers, aspect=28)
    bar.ax.tick_params(labelsize=drawing.SMALL)
    drawing.name_axes(bar.ax, y=label(objective))


def _draw_line(axes: Axes, found: Map, g: np.ndarray, name: str, colour: str, style: str) -> None:
    """Where g is 0."""
    if np.nanmin(g) < 0 < np.nanmax(g):
        axes.contour(*found.ticks, g, [0], colors=colour, linewidths=1.4, linestyles=style)
        axes.plot([], [], color=colour, lw=1.4, ls=style, label=name)
