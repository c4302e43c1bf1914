"""The runs that laws and constants are learned from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from greybox_bo.estimation.experiments import EVERY_SITE
from greybox_bo.problem.whitebox.equations import errors_logged
from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import Record


class Run(NamedTuple):
    trial: int
    law: str  # the one that was run alone, if any
    given: np.ndarray  # the law's inputs; or the decisions and the intermediates
    readings: np.ndarray  # NaN for what was not read
    stds: np.ndarray  # the error of each reading that states its own; else NaN
    states: np.ndarray | None = None  # by slot, if the readings alone determine the whole plant

    @property
    def kind(self) -> str:
        """The name of its experiment."""
        return self.law if self.states is None else EVERY_SITE

    @property
    def key(self) -> tuple[int, str, bytes]:
        return self.trial, self.law, np.hstack([self.given, self.readings, self.stds]).tobytes()


class Runs:
    """Makes each trial's run once."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, white = problem, problem.white
        self._reads_the_sites = set(white.read) == set(white.unknown) and not len(white.constants)
        self._made: dict[int, Run] = {}  # by the revision that made the trial what it is

    def told(self, trials: Sequence[Record]) -> list[Run]:
        """In the order in which they were told, so that a later one leaves the earlier alone."""
        records = sorted((r for r in trials if r.teaches(self._problem)), key=lambda r: r.revision)
        self._made = {r.revision: self._made.get(r.revision) or self._run(r) for r in records}
        return list(self._made.values())

    def _run(self, record: Record) -> Run:
        """A law that is read directly is learned directly, since a poor estimate of it could leave
        a recycle without any solution."""
        problem, run = self._problem, run_of(self._problem, record)
        if self._reads_the_sites and not run.law and not problem.lacking(record.x, record.y):
            with errors_logged(f"at trial {record.number}"):
                if (solution := problem.solve_by_name(record.x, record.y)).exists:
                    return run._replace(states=solution.values)
        return run


def run_of(problem: CompiledProblem, record: Record) -> Run:
    """An intermediate that it lacks gets a stand-in, and the readings behind that one wait."""
    x, white = list(record.x.values()), problem.white
    if record.black_box:
        names = problem.benches[record.black_box].y_names
        readings = np.array([record.y.get(name, math.nan) for name in names])
        stds = np.array([record.std.get(name, math.nan) for name in names])
        return Run(record.number, record.black_box, np.array(x, dtype=float), readings, stds)
    exist = set(problem.results(record.x)) & record.y.keys()
    readings = np.array([record.y[y.name] if y.name in exist else np.nan for y in problem.readings])
    y = np.array(problem.intermediates_at(record.x, record.y), dtype=float)
    if lacking := set(white.y[np.isnan(y)].tolist()):
        waits = [not lacking.isdisjoint(white.behind(slot)) for slot in white.read[:, None]]
        readings[waits] = np.nan
        y = np.where(np.isnan(y), white.known(())[0][white.y], y)
    stds = np.array([record.std.get(reading.name, math.nan) for reading in problem.readings])
    return Run(record.number, "", np.append(x, y), readings, stds)
