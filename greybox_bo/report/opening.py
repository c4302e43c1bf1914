"""How the page opens: with the answer, as text and tables."""

from greybox_bo.analysis.leeway import LOSS
from greybox_bo.report.findings import Findings
from greybox_bo.report.markup import boxes, escaped, headings, named, span, value_row
from greybox_bo.study.another_plant import obstacles
from greybox_bo.study.conclusion import (
    RELATIONS,
    Conclusion,
    LimitRow,
    Verdict,
    aims_in_words,
    ends_of,
    influences,
    verdict_on_the_front,
)
from greybox_bo.study.formatting import Value, percent, shown, unit, with_deviation
from greybox_bo.study.fronts import Fronts, Point

MOST_LIMITS = 12  # in view, unless more press. The rest are folded away
MOST_RESULTS = 12
SIGNS = {"<=": "≤", ">=": "≥", "=": "="}


def answer(findings: Findings) -> str:
    """With several objectives, the front's tables follow its picture."""
    state, hindrances = findings.state, boxes("obstacle", obstacles(findings.state))
    if findings.problem.goals:
        verdict = _verdict(verdict_on_the_front(state))
        return f"<h2>The answer</h2>{_aims(findings)}{verdict}{hindrances}"
    conclusion, objective = findings.conclusion, findings.objective
    verdict = _verdict(conclusion.verdict)
    if conclusion.answer is None:
        return f"<h2>The answer</h2><p>There is nothing to recommend yet.</p>{verdict}{hindrances}"
    about = f"The aim is a {'low' if findings.sign > 0 else 'high'} value. {conclusion.basis}"
    if doc := objective.parent_component().doc:
        about = f"{doc.rstrip('.')}. {about}"
    if not conclusion.answer.is_measured:
        about += " A ± is one standard deviation."
    return f"""<h2>The answer</h2>
<p class=objective>{escaped(objective.name)} = <b>{escaped(conclusion.objective)}</b>
{escaped(unit(objective))}</p><p class=aid>{escaped(about)}</p>
{boxes("obstacle", conclusion.warnings)}{verdict}
<div class=values>{_design(findings, conclusion)}{_results(findings, conclusion)}</div>
{_limits(findings, conclusion.limits)}{boxes("remark", conclusion.advice)}{hindrances}"""


def leeways(findings: Findings) -> str:
    conclusion = findings.conclusion
    if conclusion.answer is None:
        return ""
    design, rows = conclusion.design, ""
    for variable, _, leeway in influences(findings.state, conclusion.answer):
        if leeway:
            low, high = (f"<td>{v}<small>{escaped(cause)}</small>" for v, cause in ends_of(leeway))
            value = escaped(design[variable.name])
            rows += f"\n<tr>{named(variable.name, unit(variable))}{low}<td>{value}{high}"
    return rows and (
        f"<h2>How far each decision may move</h2><p class=aid>One moves and the others stay. "
        f"Within its range, the objective is predicted to lose at most {percent(LOSS)}, and the "
        "limits to hold. Under each end stands what stops it there.</p><table class=facts>"
        f"<tr><th class=text>Decision<th>From<th>Design<th>To{rows}</table>"
    )


def fronts(findings: Findings) -> str:
    if not findings.state.pareto:
        return ""
    found, problem = Fronts(findings.state), findings.problem
    header = headings([*(objective for objective, _ in problem.aims), *problem.decisions])
    for side, bound in found.limits:
        limit = f"{SIGNS[RELATIONS[side.sign]]} {shown(bound)} {unit(side.quantity)}"
        header += f"<th>{escaped(side.component.name)}<small>{escaped(limit)}</small>"
    measured = "No feasible trial beats one of these in every objective."
    if findings.noisy:
        measured += " Measurements are noisy, so these are posterior estimates."
    predicted = (
        "Settings that are spread along the predicted front. They have not been run, and keep the "
        "limits with no margin. A ± is one standard deviation."
    )
    text = _front("The measured front", measured, f"<th>Trial{header}", found.measured)
    return text + _front("The predicted front", predicted, header, found.predicted)


def _front(title: str, aid: str, header: str, points: list[Point]) -> str:
    rows = ""
    for point in points:
        values: list[Value] = [] if point.trial is None else [point.trial]
        values += map(with_deviation, point.objectives, point.stds)
        values += [*point.x.values(), *point.limits]
        rows += "\n<tr>" + "".join(f"<td>{escaped(value)}" for value in values)
    return rows and (
        f"<h2>{title}</h2><p class=aid>{aid}</p><div class=history tabindex=0><table>"
        f"<thead><tr>{header}</thead>{rows}</table></div>"
    )


def _aims(findings: Findings) -> str:
    text = aims_in_words(findings.problem)
    if count := len(findings.state.pareto):
        text += f" The front has {count} of the trials."
    return f"<p>{escaped(text)}</p>"


def _verdict(verdict: Verdict) -> str:
    kind = "stop" if verdict.may_stop else "go"
    return f"<p class={kind}><b>{verdict.advice}</b> {escaped(verdict.reason)}</p>"


def _design(findings: Findings, conclusion: Conclusion) -> str:
    design = conclusion.design
    rows = "".join(value_row(x.var, design[x.name], span(x)) for x in findings.problem.declared)
    return f"<table><tr><th class=text>Design<th>Value<th class=text>Unit{rows}</table>"


def _results(findings: Findings, conclusion: Conclusion) -> str:
    """What a run at the design should read. That of a trial is further down."""
    found, problem = conclusion.answer, findings.problem
    assert found is not None
    names = problem.results(problem.named(found.point))
    if found.is_measured or not 0 < len(names) <= MOST_RESULTS:
        return ""
    variables = [problem.variables[name] for name in names]
    values = map(with_deviation, *findings.moments(found.point, variables))
    rows = "".join(map(value_row, variables, values))
    return f"<table><tr><th class=text>Predicted<th>Value<th class=text>Unit{rows}</table>"


def _limits(findings: Findings, limits: list[LimitRow]) -> str:
    if not limits:
        return ""
    count = max(MOST_LIMITS, sum(limit.is_pressing for limit in limits))
    tables = _limit_table(limits[:count])
    if rest := limits[count:]:
        summary = f"<summary>{len(rest)} more that hold and have no price</summary>"
        tables += f"<details>{summary}{_limit_table(rest)}</details>"
    name, own = escaped(findings.objective.name), escaped(unit(findings.objective))
    return f"""<h3>Limits</h3><p class=aid>A price is the change of the best
{name}{f", in {own}," if own else ""} for each unit by which the bound rises.</p>{tables}"""


def _limit_table(limits: list[LimitRow]) -> str:
    rows = "".join(
        f"\n<tr{' class=pressing' if limit.is_pressing else ''}>{named(limit.name, limit.about)}"
        f"<td>{escaped(limit.value)}<small>{escaped(limit.unit)}</small>"
        f"<td>{SIGNS[limit.relation]} {limit.bound}<td>{escaped(limit.chance)}<td>{limit.price}"
        for limit in limits
    )
    header = "<th class=text>Limit<th>Value<th>Bound<th>Chance that it holds<th>Price"
    return f"<table class=facts><tr>{header}{rows}</table>"
