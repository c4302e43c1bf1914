"""The report: one HTML file that needs nothing else."""

import base64
import io
import logging
import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib

from greybox_bo.errors import StudyError
from greybox_bo.report import drawing
from greybox_bo.report.drawing import Panel
from greybox_bo.report.findings import Findings, NothingToShow, examining
from greybox_bo.report.markup import escaped
from greybox_bo.report.sections import Plot, Section, sections
from greybox_bo.report.style import STYLE
from greybox_bo.study import display
from greybox_bo.study.formatting import count
from greybox_bo.study.study import Given, Study
from greybox_bo.tables.writing import write_whole

logger = logging.getLogger(__name__)

UNCONFIRMED = (
    "An unconfirmed run teaches the model, but has no objective: the flowsheet, solved with the "
    "measured outputs, does not give every black box inputs that it has been run at."
)
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

_svg_settings = threading.Lock()  # Matplotlib takes them only from its global rcParams


def write_report(
    study: Study, path: str | os.PathLike[str], *, title: str | None = None, given: Given = None
) -> Path:
    """Write a study's answer, plots and history as one web page that needs no other file.

    Args:
        study: the study. It may be empty or closed.
        path: the file, ending in .html or .htm. One that is already there is replaced, wholly or
            not at all.
        title: of the page. By default it is the model's name.
        given: as for `Study.ask`: the case that the answer is for.

    Returns:
        The page's path.

    Raises:
        StudyError: if `study` is no `Study`, the path has another ending or is the study's own
            file, or the page cannot be written.

    Examples:
        >>> import greybox_bo as gbo
        >>> from flowsheets import photobioreactor
        >>> from greybox_bo.report import write_report
        >>> study = gbo.Study(photobioreactor.problem(), seed=0)
        >>> best = study.optimize(photobioreactor.simulate, budget=4)
        >>> write_report(study, "report.html").name
        'report.html'
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm"):
        raise StudyError(f"the report is a web page. Give '{path}' the ending .html.")
    if not file.parent.is_dir():
        raise StudyError(f"cannot write '{path}'. Check that its folder exists.")
    with examining(study, given) as findings:
        storage = findings.state.file
        if storage and file.exists() and storage.exists() and file.samefile(storage):
            raise StudyError(f"'{path}' is the study itself. Name another file.")
        head = _head(findings, title)
        parts = [_worked_out(part, findings) for part in sections(findings)]
    # Drawing takes long, and needs none of the study's locks.
    body = [head, *(part() for part in parts), "</body></html>\n"]
    write_whole("\n".join(body).encode(), file, overwrite=True, advice=" Name another file.")
    return file


def _worked_out(section: Section, findings: Findings) -> Callable[[], str]:
    """A function that gives the section's HTML, and no longer looks at the study."""
    if not isinstance(section, Plot):
        return partial(str, section(findings))
    try:
        return partial(_drawn, section, section.panels(findings))
    except NothingToShow as why:
        text = str(why)
    except Exception as error:  # as from the user's external functions; the rest is still of use
        logger.exception("the report's %s plot could not be made", section.panels.__name__)
        text = f"This plot could not be made. {type(error).__name__}: {error}"
    return partial(str, f"<h2>{section.title}</h2><p class=aid>{escaped(text)}</p>")


def _drawn(plot: Plot, panels: list[Panel]) -> str:
    images, kind = "\n".join(map(_image, panels)), "panels large" if plot.is_large else "panels"
    return f'<h2>{plot.title}</h2><p class=aid>{plot.aid}</p><div class="{kind}">{images}</div>'


def _image(panel: Panel) -> str:
    """An SVG whose text the browser sets, with its own fonts for any script."""
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "svg.image_inline": True}
    buffer = io.BytesIO()
    with _svg_settings, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = drawing.figure([panel])
        blank = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(buffer, format="svg", dpi=200, metadata=blank)
    axes = figure.axes[0]
    words = [axes.get_title(), axes.get_ylabel(), axes.get_xlabel()]
    alt = "; ".join(filter(None, words + [text.get_text() for text in axes.texts]))
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escaped(alt)}" src="data:image/svg+xml;base64,{source}">'


def _head(findings: Findings, title: str | None) -> str:
    if title is None:
        name = findings.problem.white.model.local_name
        title = "Study" if name == "unknown" else name
    title = escaped(title)
    outcomes = Counter(map(display.outcome, findings.trials))
    order = ["feasible", "infeasible", "no solution", "unconfirmed", "another plant", "incomplete"]
    order += ["failed", "pending", "abandoned", "retracted"]
    names = {"no solution": "with no solution", "another plant": "of another plant"}
    tally = ", ".join(f"{outcomes[o]} {names.get(o, o)}" for o in order if outcomes[o])
    total = len(findings.trials)
    counts = f"{count(total, 'trial')}: {tally}." if total else "No trials yet."
    counts += f" {escaped(findings.state.runs_alone())}" if findings.state.has_unit_runs else ""
    unconfirmed = f"<p class=aid>{UNCONFIRMED}</p>" if outcomes["unconfirmed"] else ""
    return f"""<!doctype html>
<html lang=en><head><meta charset=utf-8>
<meta http-equiv=Content-Security-Policy content="{POLICY}">
<meta name=viewport content="width=device-width, initial-scale=1">
<title>{title}: greybox-bo report</title><style>{STYLE}</style></head><body>
<h1>{title}</h1><p>{counts} Method: {escaped(type(findings.state.method).__name__)}.</p>
{unconfirmed}"""
