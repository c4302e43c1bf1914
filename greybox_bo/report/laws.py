"""The plots of what was learned through the model: each law, and the fit to the readings."""

from functools import partial
from itertools import cycle
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from greybox_bo.estimation.estimate import Estimate
from greybox_bo.estimation.experiments import PLANT
from greybox_bo.nlp.types import Component, Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.whitebox.bench import Bench
from greybox_bo.report import drawing
from greybox_bo.report.drawing import BLUE, GREY, INK, ORANGE, RED, Panel
from greybox_bo.report.findings import DEVIATIONS, Findings, NothingToShow
from greybox_bo.report.plots import dots, figure_of, keep_curve_in_view
from greybox_bo.study.formatting import label, shown, unit
from greybox_bo.study.study import Study

POINTS = 81  # along a curve
BEYOND = 0.1  # of the range visited, on each side
MOST_PROFILES = 4  # trials in one panel


class Curve(NamedTuple):
    """One output along one input."""

    input: Var
    output: Var
    held: str  # the other inputs, in words
    x: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    visited: np.ndarray
    bounds: tuple[float | None, float | None]  # that the output keeps


class Profile(NamedTuple):
    """One trial's values of an indexed component, and its readings of some members."""

    name: str
    fitted: np.ndarray
    readings: np.ndarray


def plot_laws(study: Study) -> Figure:
    """Plot each `Law` along each of its inputs, with its band, and where the runs have been.

    The band is two standard deviations each way. The other inputs stay as at a typical site of the
    best trial.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, laws)


def plot_readings(study: Study) -> Figure:
    """Plot what the fitted laws and parameters give, against what the runs have read.

    Each measured component gets a panel of all readings. One with an index, such as a time or a
    stage, also gets the fitted profiles of the best trial and of three others.

    Args:
        study: the study to show.

    Returns:
        A Matplotlib figure that pyplot does not hold. With nothing to show, it says why.

    Raises:
        StudyError: if `study` is no `Study`.
    """
    return figure_of(study, readings)


def laws(findings: Findings) -> list[Panel]:
    if not findings.problem.benches:
        raise NothingToShow("The problem has no Law.")
    estimate = _estimate(findings)
    panels: list[Panel] = []
    for bench in findings.problem.benches.values():
        if bench.blocks is None:
            text = f"The prior of {bench.name} depends on more than its inputs, so it has no curve."
            panels.append(partial(drawing.note, text=text))
        elif len(visited := estimate.visited(bench.name)):
            at_best = _at_the_best(findings, bench)
            curves = _curves(estimate, bench, visited, _typical(at_best, visited))
            panels += [partial(_draw_curve, bench.name, curve) for curve in curves]
            if len(varying := np.flatnonzero(np.ptp(visited, axis=0) > 0)) > 1:
                panels.append(partial(_draw_visits, bench, varying[:2], visited, at_best))
    if not panels:
        raise NothingToShow("No run has been at a site of a law yet.")
    return panels


def readings(findings: Findings) -> list[Panel]:
    estimate = _estimate(findings)
    panels: list[Panel] = []
    own = estimate.readings
    fitted = own.predicted(estimate.states)
    is_wrong = np.isin(own.quantity, estimate.misfit.wrong)  # then the misses are no noise
    noise = np.where(is_wrong, own.declared, estimate.deviations)
    for group in range(len(own.groups)):
        rows = own.group == group
        members = [own.quantities[i].var for i in np.unique(own.quantity[rows])]
        name = members[0].name if len(members) == 1 else members[0].name.rpartition("[")[0]
        name = f"{name} [{text}]" if (text := unit(members[0])) else name
        errors = DEVIATIONS * noise[rows]
        panels.append(partial(_draw_fit, name, own.values[rows], fitted[rows], errors))
        if members[0].parent_component().is_indexed():
            component = members[0].parent_component()
            if found := _profiles(findings, estimate, component):
                panels.append(partial(_draw_profiles, name, *found))
    return panels


def _estimate(findings: Findings) -> Estimate:
    if (estimate := findings.state.laws) is None:
        raise NothingToShow("The problem has no Law and no Parameter.")
    if not estimate.solved:
        raise NothingToShow("No run has been learned from yet.")
    return estimate


def _at_the_best(findings: Findings, bench: Bench) -> np.ndarray:
    state = findings.state
    if state.best_number is None or state.laws is None:
        return np.empty((0, len(bench.x_names)))
    return state.laws.at_sites(bench.name, state.estimates[state.best_number].values[None])


def _typical(preferred: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """The site that is nearest to the middle of them all."""
    sites, spread = preferred if len(preferred) else visited, np.ptp(visited, axis=0)
    gaps = np.abs(sites - np.median(sites, axis=0)) / np.where(spread > 0, spread, 1.0)
    return sites[gaps.sum(axis=1).argmin()]


def _curves(estimate: Estimate, bench: Bench, visited: np.ndarray, site: np.ndarray) -> list[Curve]:
    found, bounds = [], np.array(estimate.problem.white.bounds)[:, bench.sites.given]
    varying = np.ptp(visited, axis=0) > 0
    named = bench.labelled(bench.named(site))
    for j in np.flatnonzero(varying) if varying.any() else [0]:
        name, seen = bench.x_names[j], visited[:, j]
        margin = BEYOND * (np.ptp(seen) or abs(seen[0]) or 1.0)
        low = max(seen.min() - margin, min(bounds[0, :, j].min(), seen.min()))
        high = min(seen.max() + margin, max(bounds[1, :, j].max(), seen.max()))
        if seen.min() >= 0:  # a power of the input can do anything at zero
            low = max(low, high / POINTS)
        x = np.linspace(low, high, POINTS)
        if options := options_of(bench.variables[name]):
            x = np.arange(len(options), dtype=float)
        points = np.tile(site, (len(x), 1))
        points[:, j] = x
        mean, _, std = estimate.alone(bench.name, points)
        others = [n for n, varies in zip(named, varying, strict=True) if varies and n != name]
        held = ", ".join(f"{n} = {shown(named[n], 3)}" for n in others)
        for i, output in enumerate(bench.y_names):
            variables = bench.variables[name], bench.variables[output]
            link = bench.sites.law.outputs[output].link
            found.append(
                Curve(*variables, held, x, mean[:, i], std[:, i], seen, (link.lower, link.upper))
            )
    return sorted(found, key=lambda curve: bench.y_names.index(curve.output.name))


def _profiles(
    findings: Findings, estimate: Estimate, component: Component
) -> tuple[list[object], list[Profile]] | None:
    """The component's indices, and its values in the best trial and in some others."""
    white = findings.problem.white
    slot_of = {id(variable): slot for slot, variable in white.compiled.variables.items()}
    slots = {index: slot_of[id(part)] for index, part in component.items() if id(part) in slot_of}
    runs = [run for run in estimate.readings.runs if run.law == PLANT]
    best = [run for run in runs if run.trial == findings.state.best_number]
    others = [run for run in runs if run.trial != findings.state.best_number]
    runs = best + others[:: len(others) // MOST_PROFILES + 1]
    profiles = []
    for run in runs[:MOST_PROFILES]:
        read = dict(zip(white.read.tolist(), run.readings.tolist(), strict=True))
        name = str(run.trial) + (", the best" if run.trial == findings.state.best_number else "")
        found = np.array([read.get(slot, np.nan) for slot in slots.values()])
        profiles.append(Profile(name, estimate.solved[run.trial][list(slots.values())], found))
    return (list(slots), profiles) if profiles and len(slots) > 1 else None


def _draw_curve(law: str, curve: Curve, axes: Axes) -> None:
    x, mean = curve.x, curve.mean
    if not np.isfinite(mean).any():
        return drawing.note(axes, f"{law} has no value along {curve.input.name}.")
    for name in "xy":
        drawing.set_scale(axes, name, "linear")
    low, high = mean - DEVIATIONS * curve.std, mean + DEVIATIONS * curve.std
    low, high = (np.clip(edge, *curve.bounds) for edge in (low, high))
    if options := options_of(curve.input):
        dots(axes, x, mean, color=BLUE)
        axes.vlines(x, low, high, color=BLUE, alpha=0.22, lw=7)
        names = [drawing.literal(str(option), 14, 1)["s"] for option in options]
        axes.set_xticks(x, names, rotation=40 if len(options) > 3 else 0, parse_math=False)
    else:
        axes.plot(x, mean, color=BLUE, lw=1.5)
        axes.fill_between(x, low, high, color=BLUE, alpha=0.22, lw=0)
    axes.margins(y=0.12)
    keep_curve_in_view(axes, mean, curve.std)
    seen = np.unique(curve.visited)
    foot: dict[str, Any] = {
        "transform": axes.get_xaxis_transform(),
        "rasterized": len(seen) > drawing.MOST_VECTOR_MARKS,
    }
    axes.plot(seen, np.full(len(seen), 0.02), "|", color=INK, alpha=0.5, ms=8, **foot)
    title = f"{law}, at {curve.held}" if curve.held else law
    drawing.name_axes(axes, label(curve.input), label(curve.output), title)


def _draw_visits(
    bench: Bench, pair: np.ndarray, visited: np.ndarray, at_best: np.ndarray, axes: Axes
) -> None:
    for name in "xy":
        drawing.set_scale(axes, name, "linear")
    dots(axes, *visited[:, pair].T, color=GREY, alpha=0.6, label=f"where {bench.name} was run")
    dots(axes, *at_best[:, pair].T, color=ORANGE, mec=INK, mew=0.4, label="best trial")
    drawing.legend(axes)
    drawing.name_axes(axes, *(label(bench.variables[bench.x_names[j]]) for j in pair))


def _draw_fit(
    name: str, read: np.ndarray, fitted: np.ndarray, errors: np.ndarray, axes: Axes
) -> None:
    drawing.fit_scale(axes, "xy", read)
    ends = np.array([read.min(), read.max()])
    axes.plot(ends, ends, color=GREY, lw=0.8)
    dots(axes, read, fitted, color=BLUE)
    many = len(read) > drawing.MOST_VECTOR_MARKS
    axes.set_xlim(axes.get_xlim())
    axes.hlines(fitted, read - errors, read + errors, color=BLUE, lw=1, alpha=0.5, rasterized=many)
    drawing.name_axes(axes, "read", "fitted", name)


def _draw_profiles(name: str, indices: list[object], profiles: list[Profile], axes: Axes) -> None:
    is_numeric = all(isinstance(index, Real) for index in indices)
    x = np.array(indices if is_numeric else range(len(indices)), dtype=float)
    order = np.argsort(x)
    for axis in "xy":
        drawing.set_scale(axes, axis, "linear")
    for profile, colour in zip(profiles, cycle((ORANGE, BLUE, RED, GREY))):
        style = "-" if is_numeric else "_"
        axes.plot(x[order], profile.fitted[order], style, color=colour, ms=14, label=profile.name)
        dots(axes, x, profile.readings, color=colour, mec=INK, mew=0.5)
    if not is_numeric:
        every = -(-len(x) // drawing.MOST_TICKS)
        names = [drawing.literal(str(index), 14, 1)["s"] for index in indices]
        axes.set_xticks(x[::every], names[::every], rotation=40, parse_math=False)
    elif (x == x.round()).all():
        drawing.whole_ticks(axes)
    drawing.legend(axes, columns=MOST_PROFILES)
    drawing.name_axes(axes, "index; each colour is a trial", name)
