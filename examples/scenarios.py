"""Design under uncertainty: size one reactor for three feeds, with a temperature set for each.

The scenarios share one unknown law, so each run of the reactor teaches all three.
Run it with `python examples/scenarios.py`.
"""

import math

import pyomo.environ as pyo

import greybox_bo as gbo

FEEDS = {"low": 60.0, "usual": 100.0, "high": 150.0}  # kmol/h
CHANCES = {"low": 0.25, "usual": 0.55, "high": 0.2}
LEAST_CONVERSION = 0.7  # in every scenario


def problem() -> gbo.Problem:
    m = pyo.ConcreteModel("Three feeds")
    m.scenarios = pyo.Set(initialize=list(FEEDS))
    m.volume = pyo.Var(bounds=(1, 12), doc="m3; built once, before the feed is known")
    m.T = pyo.Var(m.scenarios, bounds=(330, 400), doc="K; set once the feed is known")
    m.conversion = pyo.Var(m.scenarios, bounds=(0, 1), initialize=0.5)
    m.residence = pyo.Expression(m.scenarios, rule=lambda m, s: 100 * m.volume / FEEDS[s])
    m.specification = pyo.Constraint(
        m.scenarios, rule=lambda m, s: m.conversion[s] >= LEAST_CONVERSION
    )
    margins = {s: FEEDS[s] * (5 * m.conversion[s] - 0.03 * (m.T[s] - 300)) for s in m.scenarios}
    expected = sum(CHANCES[s] * margins[s] for s in m.scenarios)
    m.profit = pyo.Objective(expr=expected - 40 * m.volume**0.7, sense=pyo.maximize)
    inputs = {"temperature": m.T, "minutes": m.residence}
    law = gbo.Law("reactor", inputs, {"converted": m.conversion}, cost=1)
    return gbo.Problem(m, [m.volume, m.T], [law])


def reactor(inputs: dict[str, float]) -> dict[str, float]:
    """Stands in for the slow simulator: a stirred tank with a reaction of first order."""
    extent = 0.5 * math.exp(3500 * (1 / 360 - 1 / inputs["temperature"])) * inputs["minutes"]
    return {"converted": extent / (1 + extent)}


def main(budget: int = 12) -> gbo.Recommendation:
    study = gbo.Study(problem(), seed=0)
    study.optimize({"reactor": reactor}, budget)
    answer = study.recommend()
    print(f"Build {answer.x['volume']:.2f} m3, for an expected profit of {answer.objective:.1f}.")
    for scenario, feed in FEEDS.items():
        print(f"At {feed:.0f} kmol/h, run at {answer.x[f'T[{scenario}]']:.1f} K.")
    return answer


if __name__ == "__main__":
    main()
