"""How far a run is, as a bar for a terminal or a notebook."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from greybox_bo.run.schedule import Schedule
from greybox_bo.study.formatting import shown
from greybox_bo.study.session import Session
from greybox_bo.study.trial import Trial

Callback = Callable[[Trial], object]


def standing(session: Session, schedule: Schedule) -> tuple[int, str]:
    """The number of finished trials, and a few words on the best of them."""
    with session.working() as present:
        state = present.given(schedule.last)
        if state.problem.goals:
            return state.finished, f"{len(state.pareto)} on the front"
        best = state.best
        return state.finished, f"best {shown(best.objective)}" if best else "none feasible yet"


@contextmanager
def progress_bar(
    session: Session, schedule: Schedule, budget: int | None, then: Callback | None = None
) -> Iterator[Callback]:
    """Show a bar, and give the callback that moves it and `then` passes the trial on."""
    with warnings.catch_warnings():
        # In a notebook without ipywidgets the bar is plain text, which is no cause for alarm.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    def advance(trial: Trial) -> None:
        finished, best = standing(session, schedule)
        bar.set_postfix_str(best, refresh=False)
        bar.update(finished - bar.n)  # other runs may be adding trials too
        if then:
            then(trial)

    finished, best = standing(session, schedule)
    total = None if budget is None else max(budget, finished)
    with (
        tqdm(total=total, initial=finished, unit="run", postfix=best) as bar,
        _warnings_through(tqdm.write),
    ):
        yield advance


@contextmanager
def _warnings_through(write: Callable[..., None]) -> Iterator[None]:
    """Where nobody has set up logging, Python would put a warning on the bar's own line."""

    class AboveTheBar(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            write(self.format(record), file=sys.stderr)

    ours, handler = logging.getLogger("greybox_bo"), AboveTheBar(logging.WARNING)
    if not ours.hasHandlers():
        ours.addHandler(handler)
    try:
        yield
    finally:
        ours.removeHandler(handler)
