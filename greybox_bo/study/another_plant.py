"""Store the inputs of new runs, and say so if a changed model makes old ones another plant's."""

import logging
from dataclasses import replace

from greybox_bo.observations.kept_inputs import varied_constants
from greybox_bo.store.records import Draft, Inputs
from greybox_bo.study.formatting import listed_trials
from greybox_bo.study.state import State

logger = logging.getLogger(__name__)


def keep(state: State, inputs: dict[int, Inputs], draft: Draft) -> None:
    """Add these inputs, by trial, to a draft; but not to a trial that has changed meanwhile."""
    for number, values in inputs.items():
        if (record := draft.trials[number]).revision == state.records.trials[number].revision:
            draft.put(replace(record, inputs=values, inputs_at=None), "keep")
    draft.settings |= state.probe


def in_words(state: State) -> str | None:
    """What today's model has moved, and what follows from that."""
    problem, moved = state.problem, state.review.moved
    if moved:
        number, move = next(iter(moved.items()))
        use = "They still teach the GPs at the inputs that they had, but none can be the best."
        where = f"in trial {number}, the input {move}"
        if problem.readings:
            use, where = (
                "They are set aside, since the laws are fitted through the model.",
                f"at a test point, {move}",
            )
        return (
            f"The model has changed since {listed_trials(list(moved))}: {where}. So those runs are "
            f"not results of today's plant. {use} If a feed or the like has changed, list it under "
            "the problem's conditions, as in Decision(m.feed, earlier=...). If the model was "
            "corrected and the plant is the same, call study.model_was_corrected(), or run "
            "`greybox-bo corrected`."
        )
    alone = [record for record in state.records.trials if record.black_box]
    if varied := varied_constants(problem, alone):
        name, stored, today = next(iter(varied.values()))
        return (
            f"Black boxes were run alone at another value of '{name}' than today's model gives it: "
            f"{stored:.6g}, and not {today:.6g}. Those runs still teach the GPs at the "
            "inputs that they had, but are not results of today's plant. If they were made at "
            "today's value, amend them."
        )
    return None


def obstacles(state: State) -> list[str]:
    """That, and all else that stands in the search's way, for `status` and the report."""
    return [*filter(None, [in_words(state)]), *state.search_diagnostics()]


def warn_on_opening(state: State) -> None:
    if text := in_words(state):
        logger.warning("%s", text)
    trials = state.records.trials
    if lacking := [number for number in state.review.owed if not trials[number].inputs]:
        logger.warning(
            "the study holds no record of the plant on which %s ran. It is taken to be today's, "
            "and later changes of the model are checked against that.",
            listed_trials(lacking),
        )
