"""Which sections a report has, and how to read each plot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from greybox_bo.report import evidence, front, landscape, laws, opening, plots
from greybox_bo.report.drawing import Panel
from greybox_bo.report.findings import DEVIATIONS, NEAR, Findings, NothingToShow
from greybox_bo.report.markup import escaped
from greybox_bo.study.formatting import unit

IMPORTANCE = (
    "The share of the predicted objective's variance over the whole box that each decision has a "
    "part in (its total Sobol index). Limits play no part. Decisions that act together can add up "
    "to more than 100 %."
)
CONTOUR = (
    "The predicted objective, with the other decisions as in the design. Darker is better. A limit "
    "is predicted to break where it is hatched, and no solution was found where it is blank. The "
    "runs are drawn whatever their other decisions were."
)
FRONT = (
    "Each trial on the front has its number. Where the predicted front lies beyond them, more "
    "trials should gain. Trials far from the front are outside the picture."
)
HYPERVOLUME = (
    "The volume of objective values that the runs beat, as a share of that which the predicted "
    "front beats. A line that has long been flat means that the search has stopped gaining."
)
PARITY = (
    "A Gaussian process (GP) learns each intermediate. Here it predicts each observation from "
    f"the others (±{DEVIATIONS} standard deviations, σ). A sound GP stays near the diagonal, "
    "and about 19 bars in 20 cross it."
)


class Plot(NamedTuple):
    title: str
    aid: str  # how to read it
    panels: Callable[[Findings], list[Panel]]
    is_large: bool = False


Section = Plot | Callable[[Findings], str]  # or its HTML


def sections(findings: Findings) -> list[Section]:
    """The answer, then what it depends on, and then what it rests on."""
    importance = Plot("Which decisions matter", IMPORTANCE, landscape.importance)
    fits: list[Section] = [evidence.parameters, evidence.about_readings, *_of_laws(findings)]
    if findings.problem.intermediates:
        fits.append(Plot("Fit of the GPs", PARITY + _priors(findings), plots.parity))
    if findings.problem.goals:
        middle: list[Section] = [
            Plot("The trade-off", FRONT, front.front, is_large=True),
            opening.fronts,
            Plot("Progress", HYPERVOLUME, front.progress),
            importance,
            *fits,
        ]
    else:
        middle = [
            importance,
            Plot("The two that matter most", CONTOUR, landscape.contour, is_large=True),
            opening.leeways,
            evidence.best_trial,
            Plot("Convergence", _on_convergence(findings), plots.convergence),
            *fits,
            *_around_the_best(findings),
        ]
    return [opening.answer, *middle, evidence.history, evidence.corrections]


def _on_convergence(findings: Findings) -> str:
    text = "A line that has long been flat means that the search has stopped gaining."
    if findings.noisy:
        text += " The line, the star and the distances are posterior estimates."
    elif findings.best_is_estimated:
        text += " The line, the star and the distances rest on the means of replicates."
    if findings.state.has_unit_runs and findings.state.laws:
        text += " A run of one law has the objective that is now predicted for its point."
    elif findings.state.has_unit_runs:
        text += (
            " A run of one black box that confirms no point has a +: the objective that the model"
            " now predicts at the point that it was run for."
        )
    return text


def _around_the_best(findings: Findings) -> list[Plot]:
    centre = "the best trial" if findings.best else "the trial nearest to feasible"
    slices = (
        f"One decision moves and the others stay at {centre}: where the band is wide, the "
        "objective is still little known."
    )
    uncertainty = (
        "The top bar is the intermediate most worth knowing better. “Near” is within "
        f"{100 * NEAR:g} % of each range from {centre}."
    )
    found = [Plot("Objective along each decision", slices, plots.slices)]
    if findings.problem.intermediates:
        found.append(Plot("Sources of uncertainty", uncertainty, plots.uncertainty))
    return found


def _of_laws(findings: Findings) -> list[Section]:
    curves = (
        f"Each output along each input, with a band of ±{DEVIATIONS} standard deviations. The "
        "marks at the foot show where the runs have been, at any value of the other inputs."
    )
    fit = (
        "The fitted model should meet each reading within its noise, which the bars show. In a "
        "profile, the line is the fit and the dots are the readings."
    )
    found: list[Section] = []
    if findings.problem.benches:
        found.append(Plot("The laws", curves, laws.laws))
    if findings.problem.readings:
        found.append(Plot("Fit to the readings", fit, laws.readings))
    return found


def _priors(findings: Findings) -> str:
    """How far each shortcut model is off, beside what was learned."""
    if all(y.prior is None for y in findings.problem.intermediates):
        return ""
    try:
        parities = [found for found in findings.parities() if found.prior is not None]
    except NothingToShow:
        return ""
    text = " Squares are the prior alone."
    for found in parities:
        before, after = (
            np.nanmedian(abs(v - found.measured)) for v in (found.prior, found.predicted)
        )
        use = f"learns the {found.use_of_prior}" if found.use_of_prior else "does better without it"
        text += (
            f"<br>{escaped(found.component.name)}: the prior is typically off by {before:.2g} "
            f"{escaped(unit(found.component))}. The GP {use}, and is off by {after:.2g}."
        ).replace(" .", ".")
    return text
