"""Newton's method on many points at once."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import greybox_bo as gbo
from greybox_bo.nlp.equations import newton
from tests.plants import told


def test_points_solved_in_parts_each_get_their_own_root(monkeypatch):
    monkeypatch.setattr(newton, "ENTRIES_AT_ONCE", 1)
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(1, 9)), pyo.Var(), pyo.Var(bounds=(0, None), initialize=1)
    m.root = pyo.Constraint(expr=m.z**2 == m.x)
    m.cost = pyo.Objective(expr=m.z + m.y)
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": 0.0}, [[1.0], [4.0], [9.0]])
    x = np.linspace(1, 9, 2 * newton.CHUNK + 5)
    predicted = study.predict(pd.DataFrame({"x": x}))
    np.testing.assert_allclose(predicted["objective_mean"], np.sqrt(x), rtol=1e-7)
