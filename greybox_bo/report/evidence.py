"""The page's tables of what the answer rests on: the trials, the parameters, the corrections."""

import numpy as np

from greybox_bo.report.findings import Findings
from greybox_bo.report.markup import boxes, cell, escaped, headings, span, value_row
from greybox_bo.study import display, laws
from greybox_bo.study.corrections import differences
from greybox_bo.study.formatting import Value, shown, unit, with_deviation
from greybox_bo.study.trial import extra_columns, from_model_in_words, objective_values

LONGEST_REASON = 2000  # characters
# Their class in the style sheet:
UNSOLVED = {"no solution": "unsolved", "another plant": "unsolved"}


def best_trial(findings: Findings) -> str:
    best, problem, objective = findings.best, findings.problem, findings.objective
    if best is None:
        return ""
    extreme = "lowest" if findings.sign > 0 else "highest"
    about = f"Trial {best.number} has the {extreme} value of the feasible trials."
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
    decisions = [value_row(x.var, best.x[x.name], span(x)) for x in problem.declared]
    variables, stds = [problem.columns[name] for name in best.y], [0.0] * (1 + len(best.y))
    if findings.noisy:
        stds = findings.moments(np.array(problem.point(best.x)), [objective.expr, *variables])[1]
    cost, *results = map(with_deviation, [best.objective, *best.y.values()], stds)
    intermediates = map(value_row, variables, results)
    header = "<th>Value<th class=text>Unit"
    kind = "Result" if problem.readings else "Intermediate"
    return f"""<h2>Best trial</h2>
<p>{escaped(objective.name)} = <b>{cost}</b>
{escaped(unit(objective))}</p><p class=aid>{about}</p><div class=values>
<table><tr><th class=text>Decision{header}{"".join(decisions)}</table>
<table><tr><th class=text>{kind}{header}{"".join(intermediates)}</table></div>"""


def parameters(findings: Findings) -> str:
    constants = findings.problem.prepared.constants
    if not constants:
        return ""
    table, partners, rows = laws.parameters(findings.state), laws.closest(findings.state), []
    for (variable, _), (estimate, std), partner in zip(
        constants, table.to_numpy(), partners, strict=True
    ):
        rows.append(
            f"\n<tr>{cell(variable.name)}<td>{with_deviation(estimate, std)}"
            f"{cell(unit(variable))}{cell(partner)}"
        )
    header = (
        "<th>Estimate ± standard deviation<th class=text>Unit<th class=text>Most correlated with"
    )
    return f"""\n<h2>Parameters</h2><div class=corrections tabindex=0><table>
<tr><th class=text>Parameter{header}{"".join(rows)}</table></div>"""


def about_readings(findings: Findings) -> str:
    remarks = boxes("remark", findings.diagnostics)
    return remarks and f"\n<h2>About the readings</h2>{remarks}"


def history(findings: Findings) -> str:
    if not findings.trials:
        return ""
    problem, best = findings.problem, {trial.number for trial in findings.state.pareto}
    header = headings([*(aim[0] for aim in problem.aims), *problem.columns.values()])
    if problem.black_boxes:
        header = f"<th>Black box{header}"
    extras = extra_columns(problem, findings.trials)
    header += "".join(f"<th>{escaped(name)}" for name in extras)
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
<thead><tr><th>Trial<th>Outcome{header}<th class=text>Reason{note}</thead>
{"".join(rows)}</table></div>"""


def corrections(findings: Findings) -> str:
    rows = "".join(
        f"<tr><td>{change.trial}{cell(change.name)}"
        f"{cell(_shortened(shown(change.before)))}{cell(_shortened(shown(change.after)))}"
        f"<td>{escaped(change.changed_at[:16].replace('T', ' '))}\n"
        for change in differences(findings.state)
    )
    header = "".join(f"<th class=text>{word}" for word in ("What", "Before", "After"))
    return rows and (
        "\n<h2>Corrections</h2><div class=corrections tabindex=0><table>"
        f"<thead><tr><th>Trial{header}<th>When (UTC)</thead>{rows}</table></div>"
    )


def _shortened(text: str) -> str:
    """Without its middle, since a traceback has its cause at the end."""
    half = LONGEST_REASON // 2
    return text if len(text) <= LONGEST_REASON else f"{text[:half]} … {text[-half:]}"
