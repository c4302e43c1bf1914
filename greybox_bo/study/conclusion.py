"""What a study has come to, in the words and numbers that the command and the report share."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from greybox_bo.analysis.answer import Answer
from greybox_bo.analysis.leeway import AT_ITS_BOUND, AT_THE_LOSS, LOSS, UNSOLVED, End, Leeway
from greybox_bo.analysis.limits import AT_RISK, Standing
from greybox_bo.analysis.stopping import gain_in_words
from greybox_bo.nlp.types import Var
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.study.formatting import Value, percent, shown, significant, unit, with_deviation
from greybox_bo.study.state import State

ENOUGH = 0.01  # of the objective, or of the hypervolume: with less to gain, one may stop
WIDENING = 0.1  # of a decision's range: the step by which a wider bound is judged
WORTH_WIDENING = 0.001  # of the objective
RESOLUTION = 2e-6  # of a limit's terms: a smaller gap is the solver's
LONGEST_FORMULA = 90  # characters
RELATIONS = {1: "<=", -1: ">=", 0: "="}
CAUSES = {AT_ITS_BOUND: "its bound", AT_THE_LOSS: f"loses {percent(LOSS)}", UNSOLVED: "no solution"}


class Verdict(NamedTuple):
    may_stop: bool
    reason: str

    @property
    def advice(self) -> str:
        return f"You may stop, if {percent(ENOUGH)} is close enough." if self.may_stop else "Go on."


class LimitRow(NamedTuple):
    name: str
    about: str  # its description, or else its formula
    value: str
    relation: str
    bound: str
    unit: str
    chance: str
    price: str
    is_pressing: bool  # it has a price, or may break


class Influence(NamedTuple):
    variable: Var
    importances: list[float]  # for each objective
    leeway: Leeway | None


class Conclusion:
    """Of a study with one objective.

    Attributes:
        gain: see `Study.remaining_gain`.
        answer: None while there is nothing to recommend.
    """

    def __init__(self, state: State) -> None:
        self._state, self._problem = state, state.problem
        self.gain, self.answer = state.prospect()

    @property
    def _answer(self) -> Answer:
        assert self.answer is not None
        return self.answer

    @property
    def objective(self) -> str:
        """Its value at the design, with the deviation if it has one."""
        found = self._answer.recommendation
        return with_deviation(found.objective, 0.0 if self._answer.is_measured else found.std)

    @property
    def basis(self) -> str:
        """What the answer rests on."""
        answer, number = self._answer, self._state.best_number
        if answer.is_measured:
            return f"The model recommends the point of trial {number}. These values are that run's."
        text = "The model recommends this design. It has not been run, so run it to confirm it."
        if answer.is_best_trial:
            text = f"The model recommends the point of trial {number}. These values are estimates."
        if has_known_objective(self._problem):
            text += (
                " The objective follows from the decisions alone, so any doubt is in the limits."
            )
        return text

    @cached_property
    def verdict(self) -> Verdict:
        state, best = self._state, self._state.best
        if best is None:
            return Verdict(False, state.why_no_best())
        reason = gain_in_words(self.gain, best.objective, unit(self._problem.objective))
        return Verdict(state.reason_to_stop(ENOUGH, self.gain) is not None, reason)

    @property
    def warnings(self) -> list[str]:
        """Why the answer should not be relied on yet, if so."""
        found = []
        if names := self._state.beyond_the_data():
            found.append(f"That lies beyond the data in {', '.join(names)}.")
        if not self._answer.is_sure:
            found.append("It may well break a limit. Run more trials before you rely on it.")
        return found

    @property
    def design(self) -> dict[str, Value]:
        """The decisions and conditions by name, each with the digits that its leeway calls for."""
        values: dict[str, Value] = dict(self._answer.recommendation.x)
        for j, leeway in self._answer.leeways.items():
            name, value = self._problem.x_names[j], leeway.design
            room = min(value - leeway.low.value, leeway.high.value - value)
            if room > 0 and not self._problem.domain.is_stepped[j]:
                values[name] = round(value, 2 - math.floor(math.log10(room)))
        return values

    @property
    def limits(self) -> list[LimitRow]:
        """Those that press come first."""
        rows = map(_limit_row, self._answer.limits)
        return sorted(rows, key=lambda row: not row.is_pressing)

    @property
    def advice(self) -> list[str]:
        """A sentence for each decision whose bound is worth widening."""
        at_bounds = [limit for limit in self._answer.limits if limit.decision is not None]
        return list(filter(None, map(self._widening, at_bounds)))

    def _widening(self, limit: Standing) -> str:
        variable, objective = limit.component, self._problem.objective
        ends = variable.domain.get_interval() or (None, None)
        if limit.bound in (0, *ends[:2]):  # a law of nature, more likely than a choice
            return ""
        step = WIDENING * float(self._problem.domain.width[limit.decision])
        if limit.sign * limit.bound < 0:
            step = min(step, abs(limit.bound) / 2)
        step = float(significant(step, 1))
        gain, size = abs(limit.price) * step, abs(self._answer.recommendation.objective)
        if not gain > WORTH_WIDENING * size:
            return ""
        side = "upper" if limit.sign > 0 else "lower"
        amount = f"{significant(gain, 2)} {unit(objective)}".rstrip()
        share = f" ({percent(gain / size)})" if gain < size else ""
        wider = f"{shown(limit.bound + limit.sign * step)} {unit(variable)}".rstrip()
        return (
            f"{variable.name} is at its {side} bound. If the plant allows, widen that: {wider} "
            f"would gain up to about {amount}{share}."
        )


def has_known_objective(problem: CompiledProblem) -> bool:
    """Whether it depends on nothing that is learned."""
    white = problem.white
    return not problem.recourse and white.uncertain.isdisjoint(white.compiled.objective.variables)


def aims_in_words(problem: CompiledProblem) -> str:
    aims = [f"{'low' if sign > 0 else 'high'} {objective.name}" for objective, sign in problem.aims]
    return f"The aim is {', '.join(aims[:-1])} and {aims[-1]}."


def verdict_on_the_front(state: State) -> Verdict:
    """Of a study with several objectives."""
    if not state.pareto:
        return Verdict(False, state.why_no_best())
    trade_off = state.trade_off
    if math.isinf(gain := trade_off.next_gain):
        return Verdict(False, "The trials so far cannot tell how much the front may still grow.")
    reason = (
        f"The runs have {percent(trade_off.reached)} of the hypervolume that is predicted. One "
        f"more run may plausibly add up to {percent(gain)}."
    )
    return Verdict(gain <= ENOUGH, reason)


def influences(state: State, answer: Answer | None) -> list[Influence]:
    """Of each decision that varies, the most important first."""
    leeways = answer.leeways if answer else {}
    found = [
        Influence(state.problem.decisions[j], shares.tolist(), leeways.get(j))
        for j, shares in state.importances.items()
    ]
    return sorted(found, key=lambda one: -np.nan_to_num(one.importances).max())


def ends_of(leeway: Leeway) -> list[tuple[str, str]]:
    """The low and the high end, each as its value and what stops it there."""
    width = leeway.high.value - leeway.low.value

    def text(end: End) -> str:
        if end.cause == AT_ITS_BOUND or end.value == leeway.design:
            return shown(end.value)
        return shown(round(end.value, 2 - math.floor(math.log10(width))))

    return [(text(end), CAUSES.get(end.cause, end.cause)) for end in (leeway.low, leeway.high)]


def _limit_row(limit: Standing) -> LimitRow:
    component = limit.component
    about = component.parent_component().doc or ""
    if not about and limit.quantity is not component:
        about = formula if len(formula := str(limit.quantity)) <= LONGEST_FORMULA else ""
    is_on_it = max(abs(limit.value - limit.bound), limit.std) <= RESOLUTION * limit.size
    return LimitRow(
        name=component.name,
        about=about,
        value=shown(limit.bound) if is_on_it else with_deviation(limit.value, limit.std),
        relation=RELATIONS[limit.sign],
        bound=shown(limit.bound),
        unit=unit(limit.quantity),
        chance=_chance(limit),
        price="unknown" if math.isnan(limit.price) else significant(limit.price, 3),
        is_pressing=abs(limit.price) > 0 or not limit.probability >= AT_RISK,
    )


def _chance(limit: Standing) -> str:
    if math.isnan(limit.probability):
        return "unknown"
    if not limit.std:
        return "holds" if limit.probability else "broken"
    return "> 99 %" if limit.probability > 0.99 else f"{100 * limit.probability:.0f} %"
