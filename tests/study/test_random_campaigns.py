"""Random campaigns, against a reference that is a list of runs and a formula.

CAMPAIGN_SEEDS=500 pytest tests/study/test_random_campaigns.py runs more of them.
"""

import math
import os
import random
from dataclasses import dataclass, field
from statistics import fmean

import pandas as pd
import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.errors import ConflictError
from greybox_bo.study.study import session_of

SEEDS, OPERATIONS = int(os.environ.get("CAMPAIGN_SEEDS", 8)), 40
DECISIONS, CONDITIONS, RESULTS = ("a", "b"), ("feed", "price"), ("p", "q")
FEEDS, PRICES = (1.0, 1.5), (1.0, 2.0)
MOST_P = 0.8


def problem(top, present, factor):
    """The GP of p takes a state, which the `factor` moves. Only the cost has the price."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, top)), pyo.Var(bounds=(0, 1))
    m.p, m.q = pyo.Var(), pyo.Var()
    m.limit = pyo.Constraint(expr=m.p <= MOST_P)
    m.feed, m.price = (pyo.Param(initialize=present[name], mutable=True) for name in CONDITIONS)
    m.inlet = pyo.Var()
    m.mixer = pyo.Constraint(expr=m.inlet == inlet({"a": m.a, "feed": m.feed}, factor))
    names = (*DECISIONS, *CONDITIONS, *RESULTS)
    m.cost = pyo.Objective(expr=cost({name: m.component(name) for name in names}))
    p = gbo.Intermediate(m.p, [m.a, m.b, m.inlet], noise=0)
    q = gbo.Intermediate(m.q, [m.a, m.b, m.feed], noise=0)
    return gbo.Problem(m, [m.a, m.b], [p, q], conditions=[m.feed, m.price])


def inlet(v, factor):
    return factor * v["feed"] * (1 + v["a"])


def cost(v):
    return (v["a"] - 0.7) ** 2 + v["b"] * v["p"] - v["price"] * v["q"]


@dataclass
class Run:
    number: int
    status: str
    x: dict
    y: dict = field(default_factory=dict)
    note: str = ""
    std: dict = field(default_factory=dict)
    others: dict = field(default_factory=dict)
    factor: float = field(default=None, compare=False)  # of the plant on which p was measured
    inlet: float = field(default=None, compare=False)

    def fields(self):
        values = self.x | self.y | {"status": self.status, "note": self.note}
        return {name: values.get(name) for name in (*DECISIONS, *RESULTS, "status", "note")}

    def row(self):
        return {"trial": self.number, **self.x, **self.y}

    @property
    def teaches(self):
        is_partial = len(self.y) < len(RESULTS)
        return self.status == "complete" or (is_partial and self.status != "retracted")


class Campaign:
    """Each operation does the same to the study and to `runs`."""

    def __init__(self, seed, path):
        self.random, self.path, self.top = random.Random(seed), path, 1.0
        self.present, self.factor = {"feed": FEEDS[0], "price": PRICES[0]}, 1.0
        self.study = gbo.Study(problem(self.top, self.present, 1.0), seed=seed, storage=path)
        self.runs, self.corrections, self.sheets = [], [], []

    def draw(self, names):
        return {name: self.random.random() for name in names}

    def case(self):
        return {"feed": self.random.choice(FEEDS), "price": self.random.choice(PRICES)}

    def point(self):
        return self.draw(DECISIONS) | self.case()

    def maybe(self):
        return self.random.random() < 0.5

    def pick(self, *statuses, where=lambda _: True):
        runs = [run for run in self.runs if run.status in statuses and where(run)]
        return self.random.choice(runs) if runs else None

    def add(self, status, x):
        self.runs.append(Run(len(self.runs), status, x))
        return self.runs[-1]

    def measure(self, run, y):
        run.y = run.y | y
        run.status = "complete" if len(run.y) == len(RESULTS) else run.status

    def correct(self, run, **changes):
        before = run.fields()
        vars(run).update(changes)
        after = run.fields()
        self.corrections += [
            (run.number, name, old, after[name])
            for name, old in before.items()
            if old != after[name]
        ]

    def lacking(self, run):
        return [name for name in RESULTS if name not in run.y]

    def table(self, rows, numbered=True):
        rows = self.random.sample(rows, len(rows))
        return pd.DataFrame(
            rows, columns=[*["trial"] * numbered, *DECISIONS, *CONDITIONS, *RESULTS]
        )

    # The operations.

    def ask(self):
        given = self.random.choice([{}, self.case(), self.draw(["b"])])
        x = self.study.ask(given=given)
        assert 0 <= x["a"] <= self.top and 0 <= x["b"] <= 1
        assert x.items() >= (self.present | given).items()
        self.add("pending", x)

    def tell_unasked(self):
        x = self.point() if self.maybe() else self.draw(DECISIONS)
        run, y = self.add("pending", x | self.present | x), self.draw(RESULTS)
        run.note = f"batch {run.number}" * self.maybe()
        if self.maybe():  # an error of 0, since any other would rank the runs by estimates
            run.std, run.others = {"q": 0.0}, self.draw(["hot spot"])
        assert self.study.tell(x, y | run.others, std=run.std, note=run.note).number == run.number
        self.measure(run, y)

    def tell_the_rest(self):
        if run := self.pick("pending"):
            y, named = self.draw(self.lacking(run)), self.maybe()
            if not run.y:
                rounded = {name: round(value, 4) for name, value in run.x.items()}
                run.x = self.point() if named else rounded
            self.study.tell(run.x, y, trial=run.number if named else None)
            self.measure(run, y)

    def tell_a_part(self):
        run = self.maybe() and self.pick("pending", "incomplete")
        named = run.number if run and self.maybe() else None
        run = run or self.add("pending", self.point())
        if run.status == "incomplete":
            named = run.number
        y = self.draw([self.random.choice(self.lacking(run))])
        self.study.tell(run.x, y, trial=named, partial=True)
        self.measure(run, y)

    def tell_other_results(self):
        if run := self.pick("pending", "complete", where=lambda run: run.y):
            y = self.draw(RESULTS)
            with pytest.raises(ConflictError):
                self.study.tell(run.x, y, trial=run.number)
            if run.status == "pending":
                self.study.tell(run.x, y)
                run.status = "abandoned"
                self.measure(self.add("pending", run.x), y)

    def tell_a_failure(self):
        if run := self.pick("pending"):
            self.study.tell_failure(run.x, "leak", trial=run.number if self.maybe() else None)
            run.status = "failed"

    def abandon(self):
        if run := self.pick("pending", "failed"):
            self.study.abandon(run.number)
            run.status = "abandoned"

    def amend(self):
        if run := self.pick("complete", "retracted", "pending", where=lambda run: run.y):
            name = self.random.choice([*DECISIONS, *run.y])
            x, y = (self.draw({name} & set(names)) for names in (DECISIONS, RESULTS))
            self.study.amend(run.number, x=x, y=y)
            status = "incomplete" if self.lacking(run) else "complete"
            status = "pending" if run.status == "pending" else status
            self.correct(run, x=run.x | x, y=run.y | y, status=status)

    def withdraw_a_reading(self):
        if run := self.pick("complete"):
            gone, kept = self.random.sample(RESULTS, 2)
            self.study.amend(run.number, y={gone: None})
            self.correct(run, y={kept: run.y[kept]}, status="incomplete")
            if run.std.pop(gone, None) is not None:
                self.corrections.insert(-1, (run.number, f"{gone}_std", 0.0, None))

    def retract(self):
        if run := self.pick("complete", "incomplete", "pending", where=lambda run: run.y):
            self.study.retract(run.number)
            self.correct(run, status="retracted")

    def import_a_table(self):
        """New runs, results for pending points, and rows that the study has already."""
        rows = [run.row() for run in self.runs if run.status == "complete" and self.maybe()]
        for run in self.runs:
            if run.status == "pending" and self.maybe():
                self.measure(run, self.draw(self.lacking(run)[: self.random.randint(1, 2)]))
                rows.append(run.row())
        table = self.table(rows, numbered=self.maybe())
        for _ in range(self.random.randint(1, 2)):
            run = self.add("pending", self.point())
            self.measure(run, self.draw(self.random.sample(RESULTS, self.random.randint(1, 2))))
            rows = [*table.to_dict("records"), run.x | run.y]
            table = pd.DataFrame(rows, columns=table.columns)
        self.study.tell_table(table)
        self.sheets.append(table)

    def import_an_old_sheet(self):
        if self.sheets:
            sheet = self.random.choice(self.sheets)
            assert self.study.tell_table(sheet, amend=self.maybe()) == []

    def import_a_correction(self):
        if run := self.pick("complete"):
            y = self.draw([self.random.choice(RESULTS)])
            others = [r.row() for r in self.runs if r.status == "complete" and r is not run]
            table = self.table([*others, run.row() | y])
            with pytest.raises(ConflictError):
                self.study.tell_table(table)
            assert [t.number for t in self.study.tell_table(table, amend=True)] == [run.number]
            self.correct(run, y=run.y | y)
            self.sheets.append(table)

    def change_the_bounds(self):
        self.top = self.random.choice([0.5, 0.75, 1.0])
        self.reopen()

    def change_the_conditions(self):
        self.present = self.case()
        self.reopen()

    def change_the_model(self):
        self.factor = 3 - self.factor
        self.reopen()

    def call_it_a_correction(self):
        moved = [run for run in self.runs if self.is_moved(run)]
        assert [t.number for t in self.study.model_was_corrected()] == [r.number for r in moved]
        for run in moved:
            run.factor = self.factor

    def sweep(self):
        if any(run.status == "complete" and not self.is_moved(run) for run in self.runs):
            found = self.study.sweep(cases := [self.case(), self.case()])
            assert found[list(CONDITIONS)].to_dict("records") == cases

    def reopen(self):
        self.study.close()
        self.study = gbo.Study(problem(self.top, self.present, self.factor), storage=self.path)

    # The comparison.

    def is_inside(self, run):
        return run.x["a"] <= self.top

    def is_moved(self, run):
        return run.teaches and "p" in run.y and run.factor != self.factor

    def pooled(self, run):
        """Its values at the present price, with each result the mean over all at its point."""
        here = [r for r in self.runs if r.teaches and not self.is_moved(r)]
        there = [r.y for r in here if r.x | {"price": 0} == run.x | {"price": 0}]
        means = {name: fmean(y[name] for y in there if name in y) for name in RESULTS}
        return run.x | self.present | means

    def compare(self):
        study, runs = self.study, self.runs
        for run in runs:
            if run.status == "pending" and not self.is_inside(run):
                run.status = "abandoned"
            if run.teaches and "p" in run.y and run.factor in (None, self.factor):
                run.factor, run.inlet = self.factor, inlet(run.x, self.factor)
        trials = study.trials
        assert [Run(t.number, t.status, t.x, t.y, t.note, t.std, t.others) for t in trials] == runs
        assert study.pending == [run.x for run in runs if run.status == "pending"]
        for trial, run in zip(trials, runs, strict=True):
            is_complete = run.status == "complete" and not self.is_moved(run)
            objective = cost(run.x | run.y) if is_complete else math.nan
            assert trial.objective == pytest.approx(objective, nan_ok=True)
            assert trial.feasible == (is_complete and self.is_inside(run) and run.y["p"] <= MOST_P)

        results = [r for r in runs if r.status == "complete" and not self.is_moved(r)]
        results = [r for r in results if r.x["feed"] == self.present["feed"]]
        ranked = [self.pooled(r) for r in results if self.is_inside(r)]
        if best := min((v for v in ranked if v["p"] <= MOST_P), key=cost, default=None):
            assert study.best.x | study.best.y == pytest.approx(best)
            assert study.best.objective == pytest.approx(cost(best))
        else:
            assert study.best is None

        shown = study.corrections.drop(columns="changed_at").astype(object)
        shown = shown.where(shown.notna(), None)
        assert list(shown.itertuples(index=False, name=None)) == self.corrections

        with session_of(study).working() as state:
            for name, data in zip(RESULTS, state.datasets, strict=True):
                learned = dict(zip(data.trials.tolist(), data.readings.tolist(), strict=True))
                assert learned == {r.number: r.y[name] for r in runs if r.teaches and name in r.y}
            inlets = [r.inlet for r in runs if r.teaches and "p" in r.y]
            assert state.datasets[0].inputs[:, 2].tolist() == pytest.approx(inlets)


WEIGHTS = {
    Campaign.ask: 3,
    Campaign.tell_unasked: 2,
    Campaign.tell_the_rest: 3,
    Campaign.tell_a_part: 3,
    Campaign.tell_other_results: 1,
    Campaign.tell_a_failure: 1,
    Campaign.abandon: 1,
    Campaign.amend: 3,
    Campaign.withdraw_a_reading: 1,
    Campaign.retract: 1,
    Campaign.import_a_table: 2,
    Campaign.import_an_old_sheet: 3,
    Campaign.import_a_correction: 1,
    Campaign.change_the_bounds: 2,
    Campaign.change_the_conditions: 2,
    Campaign.change_the_model: 1,
    Campaign.call_it_a_correction: 1,
    Campaign.sweep: 1,
    Campaign.reopen: 1,
}


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_random_campaign_agrees_with_the_reference_after_every_operation(seed, tmp_path):
    campaign = Campaign(seed, tmp_path / "study.db")
    for operation in campaign.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=OPERATIONS):
        print(operation.__name__)  # pytest shows the sequence if it fails
        operation(campaign)
        campaign.compare()
    campaign.reopen()
    campaign.compare()
