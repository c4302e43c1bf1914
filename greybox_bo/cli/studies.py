"""Open the study that the arguments name."""

import argparse
from pathlib import Path

from greybox_bo.acquisition.methods import METHODS
from greybox_bo.cli.target import Target
from greybox_bo.errors import StorageError
from greybox_bo.problem.problem import Problem
from greybox_bo.study.study import Study


def open_or_create(problem: Problem, arguments: argparse.Namespace) -> Study:
    kind = METHODS[arguments.method]
    method = kind.paper() if arguments.paper else kind()
    return Study(problem, method, seed=arguments.seed, storage=arguments.study)


def open_existing(arguments: argparse.Namespace) -> Study:
    path = Path(arguments.study).expanduser()
    if not path.is_file() or not path.stat().st_size:
        raise StorageError(
            f"there is no study '{arguments.study}'. Check the path; ask, tell and run create one."
        )
    return open_or_create(Target(arguments.target).problem(), arguments)
