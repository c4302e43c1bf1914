"""A clone takes over the translation of its original."""

import numpy as np
import pyomo.environ as pyo

import greybox_bo as gbo
from greybox_bo.nlp.translation.compiled import CompiledModel, Original
from greybox_bo.nlp.translation.rows import RowSet
from greybox_bo.nlp.translation.translate import Translator
from tests.plants import told


def original_and_clone():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=2), pyo.Var(initialize=3)
    m.k = pyo.Param(mutable=True, initialize=5)
    m.ratio = pyo.Expression(expr=m.a * m.b / m.a)
    m.kept = pyo.Constraint(expr=m.k * m.a**2 == m.b)
    m.dropped = pyo.Constraint(expr=m.a + m.b == 1)
    m.changed = pyo.Constraint(expr=m.ratio <= 7)
    compiled, clones = CompiledModel(m), {}
    return m.clone(memo=clones), Original(compiled, clones)


def residuals(compiled):
    return RowSet(compiled.translator, compiled.rows).residuals(compiled.translator.values()[None])


def test_the_rows_are_those_of_the_clone_as_it_stands():
    clone, original = original_and_clone()
    clone.a, clone.k = 4, 10
    clone.c = pyo.Var(initialize=0.5)
    clone.dropped.deactivate()
    clone.changed.set_value(clone.ratio == 1)
    clone.added = pyo.Constraint(expr=clone.c * clone.ratio == 0)
    compiled = CompiledModel(clone, original=original)
    assert [row.source.name for row in compiled.rows] == ["kept", "changed", "added"]
    assert all(row.source.model() is clone for row in compiled.rows)
    np.testing.assert_allclose(residuals(compiled), [[157, 2, 1.5]])
    np.testing.assert_allclose(residuals(original.compiled), [[17, 4, 3]])


def test_a_new_row_keeps_the_domain_of_a_node_that_was_taken_over():
    clone, original = original_and_clone()
    clone.a = 0
    clone.added = pyo.Constraint(expr=2 * clone.ratio == 0)
    assert np.isnan(residuals(CompiledModel(clone, original=original))[0, -1])


def test_a_step_does_not_translate_the_white_box_again(monkeypatch):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Var()
    m.state = pyo.Constraint(expr=m.z == pyo.atan(m.x * m.y))
    m.cost = pyo.Objective(expr=m.z)
    study = told(gbo.Problem(m, [m.x], [m.y]), lambda x: {"y": x["x"] - 1}, [[0.0], [0.3], [1.0]])
    names, combine = set(), Translator._combine

    def noting(self, node, args):
        names.add(node.getname())
        return combine(self, node, args)

    monkeypatch.setattr(Translator, "_combine", noting)
    study.ask()
    assert "sqrt" in names and "atan" not in names
