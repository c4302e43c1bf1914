"""A study's answer, as the text and the JSON of the commands."""

import math
from dataclasses import asdict
from typing import Any

from greybox_bo.analysis.leeway import LOSS
from greybox_bo.cli import output
from greybox_bo.study.conclusion import (
    RELATIONS,
    Conclusion,
    Influence,
    Verdict,
    ends_of,
    influences,
    verdict_on_the_front,
)
from greybox_bo.study.formatting import Value, percent, shown, unit, with_deviation
from greybox_bo.study.fronts import Fronts, Point
from greybox_bo.study.state import State

MOST_LIMITS = 12  # in the text, unless more press


def recommended(state: State, conclusion: Conclusion) -> list[str]:
    """Paragraphs on whether to go on, on the design, and on its limits."""
    paragraphs = [_verdict(conclusion.verdict)] if state.best else []
    if (answer := conclusion.answer) is None:
        return paragraphs
    problem, objective = state.problem, state.problem.objective
    lines = [conclusion.basis]
    if not answer.is_measured:
        predicted = f"{output.plain(conclusion.objective)} {unit(objective)}".rstrip()
        lines = [f"Recommended by the model, which predicts {objective.name} = {predicted}"]
        width = max(map(len, [objective.name, *problem.variables]))
        lines += output.values(problem.decisions, conclusion.design.values(), width)
        lines.append(conclusion.basis)
    paragraphs.append("\n".join(lines + conclusion.warnings))
    return paragraphs + _limits(state, conclusion) + conclusion.advice


def in_full(state: State) -> list[str]:
    """The paragraphs of `status`."""
    if not state.problem.goals:
        conclusion = Conclusion(state)
        found = influences(state, conclusion.answer) if conclusion.answer else []
        return recommended(state, conclusion) + _influences(state, found)
    if not state.pareto:
        return []
    fronts = Fronts(state)
    return [
        _verdict(verdict_on_the_front(state)),
        *output.section("Limits on the front", _limits_along(fronts)),
        *output.section("Predicted front", _predicted(state, fronts)),
        *_influences(state, influences(state, None)),
    ]


def as_json(state: State) -> dict[str, Any]:
    """The same facts, unrounded. What is unknown is None."""
    found: dict[str, Any] = {"remaining_gain": None, "recommendation": None}
    if state.problem.goals:
        verdict = verdict_on_the_front(state)
        found |= _fronts_as_json(state) if state.pareto else {"pareto": []}
    else:
        conclusion = Conclusion(state)
        verdict, found["remaining_gain"] = conclusion.verdict, conclusion.gain
        if answer := conclusion.answer:
            found |= {
                "recommendation": asdict(answer.recommendation),
                "limits": answer.recommendation.limits.to_dict("index"),
                "advice": conclusion.warnings + conclusion.advice,
                "sensitivity": _influences_as_json(state, influences(state, answer)),
            }
    return _without_nan(found | {"may_stop": verdict.may_stop})


def _verdict(verdict: Verdict) -> str:
    return f"{verdict.reason} {verdict.advice}"


def _limits(state: State, conclusion: Conclusion) -> list[str]:
    if not (limits := conclusion.limits):
        return []
    listed = limits[: max(MOST_LIMITS, sum(limit.is_pressing for limit in limits))]
    rows: list[list[Value]] = [
        [x.name, output.plain(x.value), f"{x.relation} {x.bound}", x.unit, x.chance, x.price]
        for x in listed
    ]
    lines = [output.aligned(["limit", "value", "bound", "unit", "chance", "price"], rows)]
    if more := len(limits) - len(listed):
        lines.append(f"  and {more} more that hold and have no price; --json has all")
    name = state.problem.objective.name
    lines.append(
        f"A price is the change of the best {name} for each unit by which the bound rises."
    )
    return output.section("Limits", lines)


def _influences(state: State, found: list[Influence]) -> list[str]:
    if not found:
        return []
    rows: list[list[Value]] = []
    for variable, shares, leeway in found:
        ends = [f"{value} ({cause})" for value, cause in ends_of(leeway)] if leeway else ["", ""]
        rows.append([variable.name, *(percent(share, whole=True) for share in shares), *ends])
    names = [goal.objective.name for goal in state.problem.goals] or ["importance"]
    title = "Which decisions matter"
    if not state.problem.goals:
        title += f", and how far each may move at a loss of {percent(LOSS)}"
    return output.section(title, [output.aligned(["decision", *names, "from", "to"], rows)])


def _influences_as_json(state: State, found: list[Influence]) -> dict[str, Any]:
    names, table = [goal.objective.name for goal in state.problem.goals], {}
    for variable, shares, leeway in found:
        if names:
            table[variable.name] = dict(zip(names, shares, strict=True))
        else:
            low, high = (leeway.low.value, leeway.high.value) if leeway else (math.nan, math.nan)
            table[variable.name] = {"importance": shares[0], "low": low, "high": high}
    return table


def _limit_headings(fronts: Fronts) -> list[str]:
    return [f"{side.component.name} {RELATIONS[side.sign]} {shown(b)}" for side, b in fronts.limits]


def _limits_along(fronts: Fronts) -> list[str]:
    rows: list[list[Value]] = [[point.trial, *point.limits] for point in fronts.measured]
    return [output.aligned(["trial", *_limit_headings(fronts)], rows)] if fronts.limits else []


def _predicted(state: State, fronts: Fronts) -> list[str]:
    names = [objective.name for objective, _ in state.problem.aims]
    rows: list[list[Value]] = [
        [*map(output.plain, map(with_deviation, p.objectives, p.stds)), *p.x.values(), *p.limits]
        for p in fronts.predicted
    ]
    header = [*names, *state.problem.x_names, *_limit_headings(fronts)]
    return [output.aligned(header, rows)] if rows else []


def _fronts_as_json(state: State) -> dict[str, Any]:
    fronts, trade_off = Fronts(state), state.trade_off
    names = [objective.name for objective, _ in state.problem.aims]
    constraints = [side.component.name for side, _ in fronts.limits]

    def limits(point: Point) -> dict[str, float]:
        return dict(zip(constraints, point.limits, strict=True))

    measured = {point.trial: limits(point) for point in fronts.measured}
    return {
        "pareto": [
            run | {"limits": measured[run["trial"]]} for run in output.front(state)["pareto"]
        ],
        "predicted_front": [
            {
                "x": point.x,
                "objectives": dict(zip(names, point.objectives, strict=True)),
                "stds": dict(zip(names, point.stds, strict=True)),
                "limits": limits(point),
            }
            for point in fronts.predicted
        ],
        "hypervolume": {"reached": trade_off.reached, "next_gain": trade_off.next_gain},
        "sensitivity": _influences_as_json(state, influences(state, None)),
    }


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
