"""What the benchmarks share: resumable jobs, one timed run, and the look of the figures."""

import argparse
import json
import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import greybox_bo as gbo
from benchmarks.problems import Case

RESULTS = Path(__file__).parent / "results"
LABELS = {"bois": "BOIS", "opbo": "OP-BO", "mcbo": "MC-BO", "sbo": "S-BO"}
LABELS |= {"botorch": "BoTorch", "cobyqa": "COBYQA", "random": "random"}
LABELS |= {"trust_region": "Pyomo TRF"}
_PALETTE = ["#0072B2", "#009E73", "#E69F00", "#CC79A7", "#D55E00", "#000000", "#999999", "#56B4E9"]
COLOURS = dict(zip(LABELS, _PALETTE, strict=True))
REGRET_FLOOR = 1e-6

Job = tuple[Any, ...]


def parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few short runs, to try it out")
    parser.add_argument("--jobs", type=int, default=2, help="processes (default: 2)")
    parser.add_argument(
        "--out", type=Path, help="folder for results and figures; runs found there are not repeated"
    )
    return parser


def folder(arguments: argparse.Namespace, name: str) -> Path:
    path = arguments.out or RESULTS / (f"{name}-quick" if arguments.quick else name)
    path.mkdir(parents=True, exist_ok=True)
    return path


def run_jobs(
    function: Callable[..., Any], jobs: Sequence[Job], out: Path, processes: int, **pool: Any
) -> dict[Job, Any]:
    """function(*job) for each job. Each result is kept in a file, so a rerun resumes."""
    paths = {job: out / ("-".join(map(str, [function.__name__, *job])) + ".json") for job in jobs}
    todo = [job for job in jobs if not paths[job].exists()]
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), **pool) as workers:
        futures = [workers.submit(_run_and_keep, function, job, paths[job]) for job in todo]
        try:
            for future in tqdm(as_completed(futures), total=len(todo), desc=function.__name__):
                future.result()
        finally:
            workers.shutdown(cancel_futures=True)
    return {job: json.loads(path.read_text()) for job, path in paths.items()}


def _run_and_keep(function: Callable[..., Any], job: Job, path: Path) -> None:
    logging.getLogger("greybox_bo").setLevel(logging.ERROR)
    partial = path.with_suffix(".part")
    partial.write_text(json.dumps(function(*job)))
    partial.replace(path)


def random_points(problem: gbo.Problem, count: int, seed: int) -> list[dict[str, float]]:
    lower, upper = np.array([variable.bounds for variable in problem.decisions], dtype=float).T
    points = np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))
    names = [variable.name for variable in problem.decisions]
    return [dict(zip(names, point, strict=True)) for point in points.tolist()]


def timed_steps(
    case: Case, study: Any, starts: list[dict[str, float]], budget: int
) -> Iterator[tuple[float, float | None]]:
    """Each evaluation's regret, and the CPU seconds of its ask and tell; None for a start."""
    for number in range(budget):
        clock = time.process_time()
        x = starts[number] if number < len(starts) else study.ask()
        asking = time.process_time() - clock
        y = case.simulate(x)
        clock = time.process_time()
        trial = study.tell(x, y)
        seconds = asking + time.process_time() - clock
        regret = case.regret(trial.objective) if trial.feasible else np.inf
        yield regret, seconds if number >= len(starts) else None


def summary(steps: Sequence[tuple[float, float | None]], budget: int) -> dict[str, list[float]]:
    """The best regret after each evaluation up to the budget, and the seconds of each step."""
    regrets = [regret for regret, _ in steps] + [np.inf] * (budget - len(steps))
    times = [seconds for _, seconds in steps if seconds is not None]
    return {"regret": np.minimum.accumulate(regrets).tolist(), "seconds": times}


def timed_run(
    case: Case, study: Any, starts: list[dict[str, float]], budget: int, enough: float = -1.0
) -> dict[str, list[float]]:
    """The `summary` of a run, which ends early at a regret of `enough`."""
    steps = []
    for regret, seconds in timed_steps(case, study, starts, budget):
        steps.append((regret, seconds))
        if regret <= enough and seconds is not None:
            break
    return summary(steps, budget)


def evaluations_to(regret: Sequence[float], level: float) -> float:
    """How many evaluations it took to reach this regret; infinite if the run did not."""
    reached = np.flatnonzero(np.asarray(regret) <= level)
    return float(reached[0] + 1) if len(reached) else np.inf


def count(value: float, budget: int) -> str:
    return f"{value:g}" if np.isfinite(value) else f"> {budget}"


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def figure(rows: int, columns: int, width: float = 3.6, height: float = 3.0) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    sheet = Figure(figsize=(width * columns, height * rows), dpi=90, layout="constrained")
    axes = sheet.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return sheet, axes
