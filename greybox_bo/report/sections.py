"""Which plots a report has, and how to read each."""

from collections.abc import Callable

import numpy as np

from greybox_bo.report import laws, plots
from greybox_bo.report.drawing import Panel
from greybox_bo.report.findings import DEVIATIONS, NEAR, Findings, NothingToShow
from greybox_bo.report.markup import escaped
from greybox_bo.study.formatting import unit

Section = tuple[str, str, Callable[[Findings], list[Panel]]]  # its title, how to read it, its plot


def sections(findings: Findings) -> list[Section]:
    centre = "the best point" if findings.best else "the trial nearest to feasible"
    convergence = "A line that has long been flat means that the search has stopped gaining."
    if findings.noisy:
        convergence += " The line, the star and the distances are posterior estimates."
    elif findings.best_is_estimated:
        convergence += " The line, the star and the distances rest on the means of replicates."
    if findings.state.has_unit_runs and findings.state.laws:
        convergence += " A run of one law has the objective that is now predicted for its point."
    elif findings.state.has_unit_runs:
        convergence += (
            " A run of one black box that confirms no point has a +: the objective that the model"
            " now predicts at the point that it was run for."
        )
    parity = (
        "A Gaussian process (GP) learns each intermediate. Here it predicts each observation from "
        f"the others (±{DEVIATIONS} standard deviations, σ). A sound GP stays near the diagonal, "
        "and about 19 bars in 20 cross it."
    )
    slices = (
        f"One decision moves and the others stay at {centre}: where the band is wide, the "
        "objective is still little known."
    )
    uncertainty = (
        "The top bar is the intermediate most worth knowing better. “Near” is within "
        f"{100 * NEAR:g} % of each range from {centre}."
    )
    fits = _of_laws(findings)
    if findings.problem.intermediates:
        fits.append(("Fit of the GPs", parity + _priors(findings), plots.parity))
    if findings.problem.goals:
        front = (
            "Where the predicted front lies beyond the measured one, more trials should gain. "
            "Trials far from the front are outside the picture."
        )
        return [("The trade-off", front, plots.front), *fits]
    found = [("Convergence", convergence, plots.convergence), *fits]
    found.append(("Objective along each decision", slices, plots.slices))
    if findings.problem.intermediates:
        found.append(("Sources of uncertainty", uncertainty, plots.uncertainty))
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
        found.append(("The laws", curves, laws.laws))
    if findings.problem.readings:
        found.append(("Fit to the readings", fit, laws.readings))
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
