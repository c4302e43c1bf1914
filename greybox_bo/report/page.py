"""The report: one HTML file that needs nothing else."""

import base64
import io
import logging
import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib

from greybox_bo.analysis.stopping import gain_in_words
from greybox_bo.errors import StudyError
from greybox_bo.nlp.types import Component, Var
from greybox_bo.problem.choice import options_of
from greybox_bo.problem.declaration import Decision
from greybox_bo.report import drawing
from greybox_bo.report.drawing import Panel
from greybox_bo.report.findings import Findings, NothingToShow, examining
from greybox_bo.report.markup import cell, escaped
from greybox_bo.report.sections import sections
from greybox_bo.study import display
from greybox_bo.study.another_plant import obstacles as obstacles_in
from greybox_bo.study.formatting import Value, count, shown, unit
from greybox_bo.study.laws import closest, parameters
from greybox_bo.study.study import Study
from greybox_bo.study.trial import extra_columns, from_model_in_words, objective_values
from greybox_bo.tables.writing import write_whole

logger = logging.getLogger(__name__)

LONGEST_REASON = 2000  # characters
UNCONFIRMED = (
    "An unconfirmed run teaches the model, but has no objective: the flowsheet, solved with the "
    "measured outputs, does not give every black box inputs that it has been run at."
)
UNSOLVED = {"no solution": "unsolved", "another plant": "unsolved"}  # their class in STYLE
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff;
  max-width: 72rem; margin: 0 auto; padding: 1rem; }
h1 { font-size: 1.6rem; margin: .5rem 0 .2rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 .3rem; padding-top: .7rem; border-top: 1px solid #d5dae0; }
h1, p, .values td:first-child { overflow-wrap: anywhere; }
p { margin: .3rem 0 .7rem; }
small, .aid { color: #59636e; }
small { display: block; font-weight: normal; }
.obstacle { border-left: .25rem solid #a63f00; background: #fdf3ec; padding: .5rem .8rem; }
.remark { border-left: .25rem solid #8a949e; background: #f1f3f5; padding: .5rem .8rem; }
.objective { font-size: 1.3rem; }
.panels, .values { display: grid; gap: 1rem; align-items: start; }
.panels { grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)); }
.panels img { width: 100%; max-width: 28rem; }
.panels:has(img:only-child) { grid-template-columns: 1fr; }
.values { grid-template-columns: repeat(auto-fit, minmax(min(100%, 24rem), 1fr)); gap: 1rem 3rem; }
.half { max-width: 34.5rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; width: 100%; }
th, td { padding: .25rem .5rem; text-align: right; vertical-align: top; white-space: nowrap;
  border-bottom: 1px solid #e8ebee; }
.text { text-align: left; white-space: normal; }
.history, .corrections { overflow: auto; max-height: 80vh; font-size: .85rem; }
.history th { position: sticky; top: 0; background: #f1f3f5; }
.history td.text:not(:empty) { min-width: 16rem; overflow-wrap: anywhere; }
.best { background: #fdf0d0; font-weight: 600; }
.failed { color: #a63f00; }
.retracted td:not(.text):nth-child(n+3) { text-decoration: line-through; }
.pending, .abandoned, .retracted, .incomplete, .infeasible, .unsolved { color: #59636e; }
@media print { .history { overflow: visible; max-height: none; } h2 { break-after: avoid; } }
"""

_svg_settings = threading.Lock()  # Matplotlib takes them only from its global rcParams


def write_report(study: Study, path: str | os.PathLike[str]) -> Path:
    """Write a study's best point, plots and history as one web page that needs no other file.

    Args:
        study: the study. It may be empty or closed.
        path: the file, ending in .html or .htm. One that is already there is replaced, wholly or
            not at all.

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
    with examining(study) as findings:
        storage = findings.state.file
        if storage and file.exists() and storage.exists() and file.samefile(storage):
            raise StudyError(f"'{path}' is the study itself. Name another file.")
        head, history = _head(findings), _history(findings) + _corrections(findings)
        drawn = [(title, aid, _panels(plot, findings)) for title, aid, plot in sections(findings)]
    body = [head, *(_section(*section) for section in drawn), history, "</body></html>\n"]
    write_whole("\n".join(body).encode(), file, overwrite=True, advice=" Name another file.")
    return file


def _panels(plot: Callable[[Findings], list[Panel]], findings: Findings) -> list[Panel] | str:
    try:
        return plot(findings)
    except NothingToShow as why:
        return str(why)
    except Exception as error:  # as from the user's external functions; the rest is still of use
        logger.exception("the report's %s plot could not be made", plot.__name__)
        return f"This plot could not be made. {type(error).__name__}: {error}"


def _section(title: str, aid: str, panels: list[Panel] | str) -> str:
    if isinstance(panels, str):
        return f"<h2>{title}</h2><p class=aid>{escaped(panels)}</p>"
    images = "\n".join(map(_image, panels))
    return f"<h2>{title}</h2><p class=aid>{aid}</p><div class=panels>{images}</div>"


def _image(panel: Panel) -> str:
    """An SVG whose text the browser sets, with its own fonts for any script."""
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "report", "svg.image_inline": True}
    buffer = io.BytesIO()
    with _svg_settings, matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = drawing.figure([panel])
        blank = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        figure.savefig(buffer, format="svg", dpi=200, metadata=blank)
    (axes,) = figure.axes
    words = [axes.get_title(), axes.get_ylabel(), axes.get_xlabel()]
    alt = "; ".join(filter(None, words + [text.get_text() for text in axes.texts]))
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escaped(alt)}" src="data:image/svg+xml;base64,{source}">'


def _head(findings: Findings) -> str:
    name = findings.problem.white.model.local_name
    title = escaped("Study" if name == "unknown" else name)
    outcomes = Counter(map(display.outcome, findings.trials))
    order = ["feasible", "infeasible", "no solution", "unconfirmed", "another plant", "incomplete"]
    order += ["failed", "pending", "abandoned", "retracted"]
    names = {"no solution": "with no solution", "another plant": "of another plant"}
    tally = ", ".join(f"{outcomes[o]} {names.get(o, o)}" for o in order if outcomes[o])
    total = len(findings.trials)
    counts = f"{count(total, 'trial')}: {tally}." if total else "No trials yet."
    counts += f" {escaped(findings.state.runs_alone())}" if findings.state.has_unit_runs else ""
    unconfirmed = f"<p class=aid>{UNCONFIRMED}</p>" if outcomes["unconfirmed"] else ""
    found = obstacles_in(findings.state)
    obstacles = "".join(f"<p class=obstacle>{escaped(text)}</p>" for text in found)
    answer = _front(findings) if findings.problem.goals else _best(findings)
    return f"""<!doctype html>
<html lang=en><head><meta charset=utf-8>
<meta http-equiv=Content-Security-Policy content="{POLICY}">
<meta name=viewport content="width=device-width, initial-scale=1">
<title>{title}: greybox-bo report</title><style>{STYLE}</style></head><body>
<h1>{title}</h1><p>{counts} Method: {escaped(type(findings.state.method).__name__)}.</p>
{unconfirmed}{answer}{obstacles}{_prospect(findings)}{_parameters(findings)}{_about_readings(findings)}"""


def _front(findings: Findings) -> str:
    problem, trials = findings.problem, findings.state.pareto
    if not trials:
        return f"<h2>The front</h2><p>{findings.state.why_no_best()}</p>"
    aims = " and ".join(f"{'low' if s > 0 else 'high'} {escaped(o.name)}" for o, s in problem.aims)
    about = f"The aim is {aims}. No feasible trial beats one of these in every objective."
    if findings.noisy:
        about += " Measurements are noisy, so these are posterior estimates."
    rows = "".join(
        f"<tr><td>{t.number}"
        + "".join(f"<td>{escaped(v)}" for v in (*t.objectives.values(), *t.x.values()))
        for t in sorted(trials, key=objective_values)
    )
    headings = _headings([*(objective for objective, _ in problem.aims), *problem.decisions])
    return f"""<h2>The front</h2><p class=aid>{about}</p><div class=history tabindex=0><table>
<thead><tr><th>Trial{headings}</thead>{rows}</table></div>"""


def _headings(components: list[Component]) -> str:
    return "".join(f"<th>{escaped(c.name)}<small>{escaped(unit(c))}</small>" for c in components)


def _best(findings: Findings) -> str:
    best, problem, objective = findings.best, findings.problem, findings.objective
    if best is None:
        return f"<h2>Best point</h2><p>{findings.state.why_no_best()}</p>"
    extreme = "lowest" if findings.sign > 0 else "highest"
    about = f"Trial {best.number} has the {extreme} value of the feasible trials."
    if doc := objective.parent_component().doc:
        about = f"{escaped(doc.rstrip('.'))}. {about}"
    if findings.noisy:
        about += (
            " Measurements are noisy, so the objective and the noisy intermediates are posterior"
            " estimates here. The history has the readings."
        )
    elif findings.best_is_estimated:
        about += " These values rest on the mean of its replicates. The history has the readings."
    if best.from_model:
        about += f" {escaped(from_model_in_words(best))}"
    elif problem.readings:
        about += " Its objective and limits follow from its readings."
    decisions = []
    for x in problem.declared:
        decisions.append(_value(x.var, best.x[x.name], _span(x)))
    intermediates = [_value(problem.columns[name], value) for name, value in best.y.items()]
    headings = "<th>Value<th class=text>Unit"
    kind = "Result" if problem.readings else "Intermediate"
    return f"""<h2>Best point</h2>
<p class=objective>{escaped(objective.name)} = <b>{escaped(best.objective)}</b>
{escaped(unit(objective))}</p><p class=aid>{about}</p><div class=values>
<table><tr><th class=text>Decision{headings}{"".join(decisions)}</table>
<table><tr><th class=text>{kind}{headings}{"".join(intermediates)}</table></div>"""


def _span(x: Decision) -> str:
    if x.present is not None:
        return "a condition"
    levels = ", ".join(map(shown, options_of(x.var) or x.values))
    return levels or " to ".join(map(shown, map(float, x.var.bounds)))


def _prospect(findings: Findings) -> str:
    best, objective, parts = findings.best, findings.objective, []
    gain, recommended = findings.state.prospect()
    if best:
        parts.append(f"<p>{escaped(gain_in_words(gain, best.objective, unit(objective)))}</p>")
    if recommended and best and recommended.x == best.x:
        parts.append(f"<p>The model recommends the point of trial {best.number}.</p>")
    elif recommended:
        rows = "".join(
            _value(x.var, recommended.x[x.name], "" if x.present is None else _span(x))
            for x in findings.problem.declared
        )
        parts.append(f"""<p>The model recommends this point, and predicts
{escaped(objective.name)} = <b>{escaped(recommended.objective)}</b> ± {recommended.std:.2g}
{escaped(unit(objective))} (one standard deviation). Run it to confirm that.</p>
<div class="values half">
<table><tr><th class=text>Decision<th>Value<th class=text>Unit{rows}</table></div>""")
    return f"\n<h2>What is left to gain</h2>{''.join(parts)}" if parts else ""


def _parameters(findings: Findings) -> str:
    constants = findings.problem.prepared.constants
    if not constants:
        return ""
    table, partners, rows = parameters(findings.state), closest(findings.state), []
    for (variable, _), (estimate, std), partner in zip(
        constants, table.to_numpy(), partners, strict=True
    ):
        rows.append(
            f"\n<tr>{cell(variable.name)}<td>{escaped(float(estimate))}<td>{std:.2g}"
            f"{cell(unit(variable))}{cell(partner)}"
        )
    headings = (
        "<th>Estimate<th>Standard deviation<th class=text>Unit<th class=text>Most correlated with"
    )
    return f"""\n<h2>Parameters</h2><div class=corrections tabindex=0><table>
<tr><th class=text>Parameter{headings}{"".join(rows)}</table></div>"""


def _about_readings(findings: Findings) -> str:
    boxes = "".join(f"<p class=remark>{escaped(text)}</p>" for text in findings.diagnostics)
    return boxes and f"\n<h2>About the readings</h2>{boxes}"


def _history(findings: Findings) -> str:
    if not findings.trials:
        return ""
    problem, best = findings.problem, {trial.number for trial in findings.state.pareto}
    headings = _headings([*(aim[0] for aim in problem.aims), *problem.columns.values()])
    if problem.black_boxes:
        headings = f"<th>Black box{headings}"
    extras = extra_columns(problem, findings.trials)
    headings += "".join(f"<th>{escaped(name)}" for name in extras)
    rows, has_notes = [], any(trial.note for trial in findings.trials)
    for trial in findings.trials:
        values: list[Value] = [trial.black_box] if problem.black_boxes else []
        values += objective_values(trial)
        values += map((trial.x | trial.inputs | trial.y).get, problem.columns)
        values += [column[trial.number] for column in extras.values()]
        texts = [trial.reason, trial.note] if has_notes else [trial.reason]
        cells = "".join(f"<td>{escaped(value)}" for value in values)
        cells += "".join(cell(_shortened(text)) for text in texts)
        outcome = display.outcome(trial)
        kind = "best" if trial.number in best else UNSOLVED.get(outcome, outcome)
        rows.append(f"<tr class={kind}><td>{trial.number}<td>{outcome}{cells}\n")
    note = "<th class=text>Note" if has_notes else ""
    return f"""<h2>History</h2><div class=history tabindex=0><table>
<thead><tr><th>Trial<th>Outcome{headings}<th class=text>Reason{note}</thead>
{"".join(rows)}</table></div>"""


def _corrections(findings: Findings) -> str:
    rows = "".join(
        f"<tr><td>{change.trial}{cell(change.name)}"
        f"{cell(_shortened(shown(change.before)))}{cell(_shortened(shown(change.after)))}"
        f"<td>{escaped(change.changed_at[:16].replace('T', ' '))}\n"
        for change in findings.state.differences()
    )
    headings = "".join(f"<th class=text>{word}" for word in ("What", "Before", "After"))
    return rows and (
        "\n<h2>Corrections</h2><div class=corrections tabindex=0><table>"
        f"<thead><tr><th>Trial{headings}<th>When (UTC)</thead>{rows}</table></div>"
    )


def _shortened(text: str) -> str:
    """Without its middle, since a traceback has its cause at the end."""
    half = LONGEST_REASON // 2
    return text if len(text) <= LONGEST_REASON else f"{text[:half]} … {text[-half:]}"


def _value(variable: Var, value: float, span: str = "") -> str:
    about = ", ".join(filter(None, [variable.parent_component().doc, span]))
    name = f"{cell(variable.name)}<small>{escaped(about)}</small>"
    return f"\n<tr>{name}<td>{escaped(value)}{cell(unit(variable))}"
