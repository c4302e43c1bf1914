"""How many points a step screens, and starts from."""

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from greybox_bo.optimise import candidates
from greybox_bo.optimise.multistart import Multistart


def after_three_runs(sites):
    """A study of a law at so many sites, and its simulator."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(range(sites), initialize=1)
    m.u = pyo.Expression(range(sites), rule=lambda m, i: m.x + i / sites)
    m.total = pyo.Expression(expr=sum(m.y.values()))
    m.cost = pyo.Objective(expr=m.total)
    problem = gbo.Problem(m, [m.x], [gbo.Law("f", {"u": m.u}, {"y": m.y})], measured=[m.total])
    study = gbo.Study(problem, gbo.BOIS(candidates=100), seed=0)

    def simulate(x):
        return {"total": sum((x["x"] + i / sites - 0.8) ** 2 for i in range(sites))}

    for x in (0.1, 0.5, 0.9):
        study.tell({"x": x}, simulate({"x": x}))
    return study, simulate


@pytest.mark.parametrize(("sites", "screened"), [(3, 100), (30, 100), (120, 25)])
def test_a_law_at_many_sites_gets_fewer(sites, screened, monkeypatch):
    study, _ = after_three_runs(sites)
    counts, screening = [], candidates.screening

    def counted(domain, count, *others):
        counts.append(count)
        return screening(domain, count, *others)

    monkeypatch.setattr(candidates, "screening", counted)
    assert study.ask()["x"] == pytest.approx(0.3, abs=0.15)
    assert set(counts) == {screened}


@pytest.mark.parametrize(("sites", "most"), [(3, 4), (60, 2)])
def test_it_looks_elsewhere_from_fewer_starts(sites, most, monkeypatch):
    study, simulate = after_three_runs(sites)
    counts, refine = [], Multistart.refine

    def counted(search, starts, *others):
        counts.append(starts)
        refine(search, starts, *others)

    monkeypatch.setattr(Multistart, "refine", counted)
    study.optimize(simulate, 10)
    assert max(counts) == most
