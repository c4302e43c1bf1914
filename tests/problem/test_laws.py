"""Declaring laws, parameters and what is measured."""

import pyomo.environ as pyo
import pytest

import greybox_bo as gbo
from tests.law_plants import kinetics, periods, tanks

ANOTHER = tanks()


def grid():
    m = pyo.ConcreteModel()
    m.t, m.z = pyo.Set(initialize=[0, 1]), pyo.Set(initialize=[0, 1, 2])
    m.T, m.P = pyo.Var(m.t, bounds=(300, 400)), pyo.Var(bounds=(1, 5))
    m.depth = pyo.Param(m.z, initialize={0: 0.1, 1: 0.5, 2: 0.9})
    m.c, m.r = pyo.Var(m.t, m.z, ["A", "B"]), pyo.Var(m.t, m.z)
    return m


def names(law):
    return {short: [str(part) for part in parts] for short, parts in law.inputs.items()}


def test_inputs_are_matched_to_the_sites():
    m = grid()
    inputs = {"T": m.T, "P": m.P, "depth": m.depth, "c": m.c[:, :, "B"], "n": range(6)}
    assert names(gbo.Law("rate", inputs, {"r": m.r})) == {
        "T": ["T[0]"] * 3 + ["T[1]"] * 3,
        "P": ["P"] * 6,
        "depth": ["0.1", "0.5", "0.9"] * 2,
        "c": [f"c[{t},{z},B]" for t in (0, 1) for z in (0, 1, 2)],
        "n": list("012345"),
    }


def test_an_index_decides_and_not_the_order():
    m = tanks()
    assert names(gbo.Law("k", {"c": m.c}, {"k": [m.k[3], m.k[2]]})) == {"c": ["c[3]", "c[2]"]}
    m = grid()
    assert names(gbo.Law("r", {"c": m.c[1, :, "A"]}, {"r": m.r[0, :]}))["c"][2] == "c[1,2,A]"


def test_a_prior_is_matched_to_a_reference_by_its_index():
    m = grid()
    m.first = pyo.Reference(m.r[0, :])
    law = gbo.Law("r", {"P": m.P}, {"r": gbo.Intermediate(m.first, prior=m.depth)})
    assert [y.prior.value for y in law.outputs["r"]] == [0.1, 0.5, 0.9]


def tanks_with(unknowns, **options):
    m = tanks()
    return gbo.Problem(m, [m.T, m.hours], unknowns(m), **{k: v(m) for k, v in options.items()})


def with_a_slack():
    m = tanks()
    m.slack = pyo.Var(bounds=(0, 1))
    m.cost.expr += m.slack
    gbo.Problem(m, [m.T, m.hours, gbo.Decision(m.slack, recourse=True)], [kinetics(m)])


def unguessed():
    m = tanks()
    m.price = pyo.Var(bounds=(0, None))
    gbo.Problem(m, [m.T, m.hours], [kinetics(m), gbo.Parameter(m.price)])


def law(inputs, outputs=lambda m: {"k": m.k}, **options):
    return lambda: tanks_with(lambda m: [gbo.Law("f", inputs(m), outputs(m), **options)])


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (law(lambda m: [m.T]), "inputs of law 'f' must be a dict"),
        (law(lambda m: {}), "no inputs.*constant is a Parameter"),
        (law(lambda m: {"k": m.T}), "an input and an output named 'k'"),
        (law(lambda m: {"c": [m.c[1]]}), "'c' of law 'f' has 1 members, but the law has 3 sites"),
        (law(lambda m: {"c": pyo.Reference({1: m.c[1]})}), "no member for the site 2"),
        (law(lambda m: {"c": "c"}), "input 'c' of law 'f' holds a str"),
        (law(lambda m: {"c": ANOTHER.c}), "'c\\[1\\]' belongs to another model"),
        (law(lambda m: {"again": m.k}), "input 'again' of law 'f' is its own output"),
        (law(lambda m: {"T": m.T}, lambda m: {"k": m.k, "h": m.hours}), "one member for each site"),
        (
            law(lambda m: {"T": m.T}, lambda m: {"k": gbo.Intermediate(m.k, [m.T])}),
            "Leave out its own",
        ),
        (
            law(lambda m: {"T": m.T}, lambda m: {"k": gbo.Intermediate(m.k, transform="logit")}),
            "both bounds",
        ),
        (law(lambda m: {"T": m.T}, cost=0), "cost=0 is no positive number"),
        (law(lambda m: {"hours": m.c}, cost=1), "'hours' is a column.*another short name"),
        (
            law(lambda m: {"T": m.T}, lambda m: {"k": gbo.Intermediate(m.k, prior=m.c)}, cost=1),
            "law 'f' has no value apart from the flowsheet",
        ),
        (
            law(
                lambda m: {"T": m.T},
                lambda m: {"k": gbo.Intermediate(m.k, prior={1: 1, 2: 2, 3: 3})},
                cost=1,
            ),
            "not the same function of its inputs at every site",
        ),
        (lambda: tanks_with(lambda m: [kinetics(m), kinetics(m)]), "2 laws are named 'kinetics'"),
        (lambda: tanks_with(lambda m: [kinetics(m), m.k[1]]), "'k\\[1\\]' is listed twice"),
        (lambda: tanks_with(lambda m: [m.k], measured=lambda m: [m.c]), "no Law or Parameter"),
        (lambda: tanks_with(lambda m: [gbo.Parameter(m.k)]), "nothing is measured"),
        (
            lambda: tanks_with(lambda m: [kinetics(m)], measured=lambda m: [m.c, m.c[1]]),
            "List it once",
        ),
        (
            lambda: tanks_with(lambda m: [kinetics(m)], measured=lambda m: [m.T]),
            "'T' is a decision",
        ),
        (
            lambda: tanks_with(lambda m: [kinetics(m), gbo.BlackBox("b", [m.T], [m.c[1]])]),
            "Law with one site",
        ),
        (with_a_slack, "recourse=True, which cannot be used with a Law"),
        (unguessed, "parameter 'price' has no first guess"),
        (lambda: gbo.Parameter(grid().depth), "'depth' is a Param"),
        (lambda: gbo.Parameter(ANOTHER.k, std=-1), "std=-1 is no positive number"),
        (lambda: gbo.Measurement(ANOTHER.c, noise="some"), "is not a standard deviation"),
        (lambda: gbo.Problem.from_experiment(tanks()), "has no Suffix 'unknown_parameters'"),
    ],
)
def test_a_mistake_is_named(declare, message):
    with pytest.raises(gbo.ProblemError, match=message):
        declare()


def test_the_users_model_and_declarations_are_left_alone():
    m = periods()
    before = [part.name for part in m.component_objects()]
    shared = gbo.Law("reactor", {"T": m.T, "load": m.duty, "n": [1, 2, 3]}, {"X": m.X})
    for _ in range(2):
        gbo.Problem(m, [m.size, m.T], [shared], measured=[m.duty, m.X])
    assert [part.name for part in m.component_objects()] == before
    assert str(m.duty[1].expr) == "80.0/size"


def test_a_prior_may_be_a_state_that_follows_from_the_inputs():
    m = tanks()
    m.arrhenius = pyo.Var()
    m.shortcut = pyo.Constraint(expr=m.arrhenius == pyo.exp(3000 * (1 / 350 - 1 / m.T)))
    m.inverse = pyo.Expression(expr=1000 / m.T)
    shortcut = gbo.Law("f", {"inverse": m.inverse}, {"k": gbo.Intermediate(m.k, prior=m.arrhenius)})
    study = gbo.Study(gbo.Problem(m, [m.T, m.hours], [shortcut]))
    found = study.predict_law("f", {"inverse": 1000 / 350 - 1 / 3})
    assert found["k_mean"][0] == pytest.approx(2.718282)
    with pytest.raises(gbo.ProblemError, match="no law 'g'. Use one of \\['f'\\]"):
        study.predict_law("g", {})
    with pytest.raises(gbo.ProblemError, match="no value for \\['inverse'\\]"):
        study.predict_law("f", {"T": 350})
