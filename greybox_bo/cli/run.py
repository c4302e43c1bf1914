"""`greybox-bo run`."""

import argparse
import sys

from tqdm import tqdm
from tqdm.contrib.logging import logging_redirect_tqdm

from greybox_bo.cli import output
from greybox_bo.cli.target import Target
from greybox_bo.study.ledger import Trial
from greybox_bo.study.study import Study


def run(arguments: argparse.Namespace) -> int:
    with output.stdout_to_stderr():
        target = Target(arguments.target)
        problem = target.problem()
        target.function("simulate", "that maps a dict of decisions to a dict of intermediates")
        study = Study(problem, arguments.method, seed=arguments.seed)
        interrupted = _optimise(study, target, arguments)
    print(output.as_json(study.best) if arguments.json else output.summary(study))
    if interrupted:
        raise KeyboardInterrupt
    return 0 if study.best else 1


def _optimise(study: Study, target: Target, arguments: argparse.Namespace) -> bool:
    """Run behind a progress bar; say whether Ctrl-C ended it."""
    done = int(study.history["status"].isin(["complete", "failed"]).sum())
    total = max(arguments.budget, done)
    with (
        tqdm(total=total, initial=done, unit="run", file=sys.stderr) as bar,
        logging_redirect_tqdm(),
    ):

        def advance(_: Trial) -> None:
            if best := study.best:
                bar.set_postfix_str(f"best {best.objective:.6g}", refresh=False)
            bar.update()

        try:
            study.optimize(target, arguments.budget, callback=advance)
        except KeyboardInterrupt:
            return True
    return False
