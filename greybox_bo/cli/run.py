"""`greybox-bo run`."""

import argparse
import sys
from typing import Any

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from greybox_bo.cli import output
from greybox_bo.cli.evaluators import evaluators
from greybox_bo.cli.target import Target
from greybox_bo.study.ledger import Trial
from greybox_bo.study.study import Study


def run(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        target = Target(arguments.target)
        problem = target.problem()
        target.function("simulate", "that maps a dict of decisions to a dict of intermediates")
        study = Study(problem, arguments.method, seed=arguments.seed, storage=arguments.study)
        interrupted = False
        try:
            with evaluators(target, arguments.workers, arguments.scheduler) as where:
                _optimise(study, arguments.budget, where)
        except KeyboardInterrupt:
            interrupted = True
    print(output.as_json(study.best) if arguments.json else output.summary(study))
    if interrupted:
        raise KeyboardInterrupt
    return 0 if study.best else 1


def _optimise(study: Study, budget: int, where: dict[str, Any]) -> None:
    """Run behind a progress bar."""
    done = int(study.history["status"].isin(["complete", "failed"]).sum())
    total = max(budget, done)
    with (
        tqdm(total=total, initial=done, unit="run", file=sys.stderr) as bar,
        logging_redirect_tqdm(),
    ):

        def advance(_: Trial) -> None:
            if best := study.best:
                bar.set_postfix_str(f"best {best.objective:.6g}", refresh=False)
            bar.update()

        study.optimize(budget=budget, callback=advance, **where)
