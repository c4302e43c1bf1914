"""How far a run is: a bar on a terminal, a line a trial in a log."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.contrib.logging import logging_redirect_tqdm

from greybox_bo.run.schedule import Schedule
from greybox_bo.study.formatting import shown
from greybox_bo.study.progress import Callback, progress_bar, standing
from greybox_bo.study.study import Study, session_of
from greybox_bo.study.trial import Trial, objective_values


@contextmanager
def progress(study: Study, budget: int | None, given: object = None) -> Iterator[Callback]:
    """The `callback` of `Study.optimize`."""
    session = session_of(study)
    schedule = Schedule(session.problem, given)
    if sys.stderr.isatty():
        with progress_bar(session, schedule, budget) as advance, logging_redirect_tqdm():
            yield advance
        return

    def log(trial: Trial) -> None:
        values = trial.objectives or {"objective": trial.objective}
        outcome = ", ".join(f"{name} {shown(v) or 'nan'}" for name, v in values.items())
        if not trial.feasible:
            outcome += " (infeasible)"
        if trial.status != "complete" or (
            trial.black_box and math.isnan(objective_values(trial)[0])
        ):
            outcome = trial.status
        unit = f" ({trial.black_box})" if trial.black_box else ""
        finished, best = standing(session, schedule)
        line = f"{finished}{of_total} trial {trial.number}{unit}: {outcome}, {best}"
        print(line, file=sys.stderr, flush=True)

    with session.working() as state:
        of_total = "" if budget is None else f"/{max(budget, state.finished)}"
    yield log
