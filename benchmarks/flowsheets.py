"""Default studies of published IDAES and WaterTAP flowsheets, with no points given beforehand."""

import io
import logging
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from benchmarks import harness
from benchmarks.problems import CASES, Point
from benchmarks.published import PUBLISHED

ROOT = Path(__file__).resolve().parents[1]
SEEDS, QUICK_BUDGET = 5, 4
LEVEL = 1e-3
ROUNDING = 1e-5  # a result may beat its reference by this share without being flagged
CASE_STUDIES = ("photobioreactor", "reactor_flash")
CASE_STUDY_SEEDS, CASE_STUDY_BUDGET = 10, 25
COMPARED = ("hda_flash", "methanol", "hda_distillation", "electrodialysis", *CASE_STUDIES)
TITLES = {name: case.title for name, case in (CASES | PUBLISHED).items()}

Run = dict[str, Any]


@cache
def built(name: str) -> tuple[Callable[[], gbo.Problem], Callable[[Point], Point]]:
    source = PUBLISHED[name].build() if name in PUBLISHED else CASES[name]
    return source.problem, source.simulate


def run_seed(name: str, seed: int, budget: int, end_early: bool = False) -> Run:
    """One study, on a new `Problem`, so that no seed gains from what another has translated."""
    problem, simulate = built(name)
    study = gbo.Study(problem(), seed=seed)
    trials: list[gbo.Trial] = []
    seconds, model_based = [], []
    for _ in range(budget):
        clock = time.process_time()
        try:
            x = study.ask()
        except gbo.SearchExhausted:
            break
        asking = time.process_time() - clock
        try:
            outcome, tell = simulate(x), study.tell
        except RuntimeError as error:
            outcome, tell = error, study.tell_failure
        clock = time.process_time()
        trials.append(tell(x, outcome))
        seconds.append(asking + time.process_time() - clock)
        if has_modelled(study):
            model_based.append(seconds[-1])
        if end_early and trials[-1].feasible and shortfall(name, trials[-1].objective) <= LEVEL:
            break
    best = study.best
    return {
        "best": None if best is None else best.objective,
        "objectives": [trial.objective if trial.feasible else None for trial in trials],
        "failed": sum(trial.status == "failed" for trial in trials),
        "unsolved": sum(t.status == "complete" and bool(np.isnan(t.objective)) for t in trials),
        "seconds": seconds,
        "model_based_seconds": model_based,
    }


def has_modelled(study: gbo.Study) -> bool:
    """Whether it is past the first points. --against runs this on earlier commits too."""
    if workspace := getattr(getattr(study, "_session", None), "workspace", None):
        return bool(workspace.compiled)
    search = getattr(study, "_search", None) or study._session.models.search
    return search._kept is not None


def run(name: str, seeds: int, budget: int, end_early: bool) -> list[Run]:
    return [run_seed(name, seed, budget, end_early) for seed in range(seeds)]


def shortfall(name: str, objective: float | None) -> float:
    """Relative to the reference: negative if better, and infinite with no feasible point."""
    if objective is None:
        return np.inf
    published = PUBLISHED[name]
    excess = (objective - published.optimum) / abs(published.optimum)
    return -excess if published.maximised else excess


def median(values: Sequence[float]) -> float:
    return float(np.median(values)) if len(values) else np.nan


def later_steps(runs: list[Run]) -> list[float]:
    """The seconds of the model-based steps after each run's first."""
    return [seconds for run in runs for seconds in run["model_based_seconds"][1:]]


def usual_step(runs: list[Run]) -> float:
    return median(later_steps(runs))


def longest_step(runs: list[Run]) -> float:
    return max(later_steps(runs), default=np.nan)


def first_step(runs: list[Run]) -> float:
    return median([seconds for run in runs for seconds in run["model_based_seconds"][:1]])


def mean_step(runs: list[Run]) -> float:
    seconds = [seconds for run in runs for seconds in run["model_based_seconds"]]
    return float(np.mean(seconds)) if seconds else np.nan


def shown(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "–"


def results_table(results: dict[harness.Job, list[Run]]) -> str:
    rows, notes = [], []
    for (name, seeds, budget, _), runs in results.items():
        shortfalls = np.array([shortfall(name, run["best"]) for run in runs])
        regrets = np.maximum(shortfalls, 0)
        needed = [
            harness.evaluations_to([shortfall(name, value) for value in run["objectives"]], LEVEL)
            for run in runs
        ]
        title = TITLES[name] + (" (held out)" if PUBLISHED[name].held_out else "")
        if beaten := np.count_nonzero(shortfalls < -ROUNDING):
            notes.append(
                f"\n\\* {TITLES[name]}: {beaten} of {seeds} seeds beat the reference, by up to "
                f"{-shortfalls.min():.1e}. Their regret counts as 0.\n"
            )
        rows.append(
            [
                title + (" \\*" if beaten else ""),
                budget,
                f"{np.isfinite(regrets).sum()} of {seeds}",
                f"{(regrets <= LEVEL).sum()} of {seeds}",
                shown(median(regrets), ".1e"),
                shown(regrets.max(), ".1e"),
                f"{shown(median(needed), 'g')} ({shown(max(needed), 'g')})",
                f"{sum(run['failed'] for run in runs)} of {sum(len(r['seconds']) for r in runs)}",
                sum(run["unsolved"] for run in runs),
                shown(usual_step(runs), ".2f"),
                shown(longest_step(runs), ".2f"),
                shown(first_step(runs), ".2f"),
            ]
        )
    header = ["", "budget", "feasible", "within 0.1 %", "median regret", "worst regret"]
    header += ["evaluations to 0.1 % (worst)", "failed", "white box unsolved"]
    header += ["usual step, s", "longest later step, s", "first step, s"]
    return harness.markdown(header, rows) + "".join(notes)


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def prepare(root: str) -> None:
    """Check that this process has the intended greybox_bo, and silence its warnings."""
    if Path(gbo.__file__).resolve().parents[1] != Path(root):
        raise RuntimeError(f"greybox_bo was imported from {gbo.__file__}, not from {root}.")
    logging.getLogger("greybox_bo").setLevel(logging.ERROR)


def lend_solver_names() -> None:
    """For a commit whose `use_as_default_solver` leaves out two names that the flowsheets use."""
    import watertap.core.solvers  # noqa: F401  (registers its own solver, so it must come first)

    from greybox_bo.idaes import use_as_default_solver

    factory = pyo.SolverFactory
    before = factory.get_class("ipopt-watertap")
    use_as_default_solver()
    if factory.get_class("ipopt-watertap") is before:
        for name in ("ipopt", "ipopt-watertap"):
            factory.register(name)(factory.get_class("greybox_ipopt"))


@contextmanager
def process_with(root: Path) -> Iterator[ProcessPoolExecutor]:
    """One new process, which imports greybox_bo from `root`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        sys.path.insert(0, str(root))  # the process starts at the first submit, with this path
        try:
            process.submit(prepare, str(root)).result()
        finally:
            sys.path.remove(str(root))
        yield process


@contextmanager
def then_and_now(commit: str) -> Iterator[tuple[ProcessPoolExecutor, ProcessPoolExecutor]]:
    """A process with that commit's greybox_bo, and one with today's."""
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "greybox_bo"))) as archive:
            archive.extractall(folder, filter="data")
        with process_with(Path(folder).resolve()) as then, process_with(ROOT) as now:
            yield then, now


def compare(name: str, commit: str, seeds: int, budget: int) -> dict[str, list[Run]]:
    """The two versions take turns, seed by seed, so that a busy machine slows both."""
    runs: dict[str, list[Run]] = {"then": [], "now": []}
    with then_and_now(commit) as (then, now):
        if name in PUBLISHED:
            then.submit(lend_solver_names).result()
        for seed in range(seeds):
            for version, process in (("then", then), ("now", now)):
                runs[version].append(process.submit(run_seed, name, seed, budget).result())
    return runs


def comparison_table(results: dict[harness.Job, dict[str, list[Run]]], commit: str) -> str:
    measures = {"first step": first_step, "usual step": usual_step}
    measures |= {"longest later step": longest_step, "mean step": mean_step}
    rows = []
    for (name, _, seeds, _), runs in results.items():
        # A step before the first model is nearly free, so a run of failures would look fast.
        counts = (sum(len(r["model_based_seconds"]) for r in runs[key]) for key in ("then", "now"))
        rows.append([TITLES[name], seeds, " / ".join(map(str, counts))])
        for measure in measures.values():
            then, now = measure(runs["then"]), measure(runs["now"])
            ratio = shown(then / now, ".2f")
            rows[-1].append(f"{shown(then, '.3f')} / {shown(now, '.3f')} = {ratio}")
    header = [f"CPU s at {commit} / now", "seeds", "model-based steps", *measures]
    return harness.markdown(header, rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=[*PUBLISHED, *CASE_STUDIES],
        help="default: every flowsheet, but with --quick none that is held out; "
        f"with --against, {', '.join(COMPARED)}",
    )
    parser.add_argument(
        "--against", metavar="COMMIT", help="instead, time a step against that commit's greybox_bo"
    )
    parser.add_argument(
        "--seeds",
        type=int,
        help=f"default: {SEEDS}; with --against 1, and {CASE_STUDY_SEEDS} for a case study",
    )
    parser.add_argument(
        "--end-early", action="store_true", help="end each run once it is within 0.1 %%"
    )
    arguments = parser.parse_args()
    if arguments.end_early and arguments.against:
        parser.error("--against times whole runs, so it takes no --end-early")
    if arguments.seeds is not None and arguments.seeds < 1:
        parser.error("--seeds must be at least 1")

    def size(name: str) -> tuple[int, int]:
        """Seeds and budget."""
        if arguments.quick:
            seeds, budget = 1, QUICK_BUDGET
        elif name in CASE_STUDIES:
            seeds, budget = CASE_STUDY_SEEDS, CASE_STUDY_BUDGET
        else:
            seeds, budget = 1 if arguments.against else SEEDS, PUBLISHED[name].budget
        return arguments.seeds or seeds, budget

    if arguments.against:
        try:
            found = git("rev-parse", "--short", "--verify", f"{arguments.against}^{{commit}}")
        except (OSError, subprocess.CalledProcessError):
            parser.error(f"git finds no commit '{arguments.against}' in {ROOT}")
        commit, out = found.decode().strip(), harness.folder(arguments, "flowsheets")
        jobs = [(name, commit, *size(name)) for name in arguments.problems or COMPARED]
        print(comparison_table(harness.run_jobs(compare, jobs, out, arguments.jobs), commit))
        return
    names = arguments.problems or [
        name for name, case in PUBLISHED.items() if not (arguments.quick and case.held_out)
    ]
    if set(names) & set(CASE_STUDIES):
        parser.error("the case studies are only timed, with --against")
    jobs = [(name, *size(name), arguments.end_early) for name in names]
    out = harness.folder(arguments, "flowsheets")
    print(results_table(harness.run_jobs(run, jobs, out, arguments.jobs)))


if __name__ == "__main__":
    main()
