"""The runs that laws and constants are learned from."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from greybox_bo.problem.whitebox.plant import CompiledProblem
from greybox_bo.store.records import Record


class Run(NamedTuple):
    trial: int
    law: str  # the one that was run alone, if any
    given: np.ndarray  # the law's inputs; or the decisions and the intermediates
    readings: np.ndarray  # NaN for what was not read

    @property
    def key(self) -> tuple[int, str, bytes]:
        return self.trial, self.law, self.given.tobytes() + self.readings.tobytes()


def told(problem: CompiledProblem, trials: Sequence[Record]) -> list[Run]:
    """In the order in which they were told, so that a later one leaves the earlier ones alone."""
    records = sorted((r for r in trials if r.teaches(problem)), key=lambda r: r.revision)
    runs = (run_of(problem, record) for record in records)
    return [run for run in runs if np.isfinite(run.readings).any()]


def run_of(problem: CompiledProblem, record: Record) -> Run:
    """An intermediate that it lacks gets a stand-in, and the readings behind that one wait."""
    x, white = list(record.x.values()), problem.white
    if record.black_box:
        names = problem.benches[record.black_box].y_names
        readings = np.array([record.y.get(name, math.nan) for name in names])
        return Run(record.number, record.black_box, np.array(x, dtype=float), readings)
    exist = set(problem.results(record.x)) & record.y.keys()
    readings = np.array([record.y[y.name] if y.name in exist else np.nan for y in problem.readings])
    y = np.array(problem.intermediates_at(record.x, record.y), dtype=float)
    if lacking := set(white.y[np.isnan(y)].tolist()):
        waits = [not lacking.isdisjoint(white.behind(slot)) for slot in white.read[:, None]]
        readings[waits] = np.nan
        y = np.where(np.isnan(y), white.known(())[0][white.y], y)
    return Run(record.number, "", np.append(x, y), readings)
