"""The ammonia loop: its reactor and balances are sound, and the example runs."""

import pytest

ct = pytest.importorskip("cantera", minversion="3.2")

from benchmarks.cantera_loop import EXACT, OPTIMUM, ClosedLoop  # noqa: E402
from examples import ammonia_loop  # noqa: E402

BRUTE_FORCE = {"T": 651.2, "P": 111.5, "ratio": 1.94, "T_condenser": 270.0, "purge": 0.001703}


def test_a_long_bed_reaches_the_adiabatic_equilibrium():
    flows = {"N2": 220, "H2": 440, "NH3": 20, "AR": 40}
    gas = ct.Solution(ammonia_loop.MECHANISM, "gas")
    gas.TPX = 650, 100e5, flows
    before = gas["N2"].Y[0]
    gas.equilibrate("HP")  # from Gibbs energies, which the irreversible rate laws do not use

    inlet = {"T": 650, "P": 100} | {f"inlet[{name}]": flow for name, flow in flows.items()}
    found = ammonia_loop.reactor(inlet, ammonia_loop.Plant(bed_length=100))
    assert found["conversion"] == pytest.approx(1 - gas["N2"].Y[0] / before, rel=0.01)


def test_the_closed_loop_conserves_atoms_and_gives_the_recorded_optimum():
    loop = ClosedLoop(EXACT)
    state = loop.problem.evaluate(BRUTE_FORCE, loop(BRUTE_FORCE))
    reacted, purge = state["conversion"] * state["inlet[N2]"], state["purge"]
    ammonia = state["inlet[NH3]"] + 2 * reacted - (1 - purge) * state["vapour"]  # sold or purged
    assert 2 * purge * (state["inlet[H2]"] - 3 * reacted) + 3 * ammonia == pytest.approx(2 * 75)
    assert 2 * purge * (state["inlet[N2]"] - reacted) + ammonia == pytest.approx(
        2 * state["nitrogen"]
    )
    assert purge * state["inlet[AR]"] == pytest.approx(0.01 * state["nitrogen"])
    assert state.objective == pytest.approx(OPTIMUM, rel=1e-5)


@pytest.fixture(scope="module")
def study():
    return ammonia_loop.main(budget=25)


def test_the_example_spends_its_budget_and_recommends_five_decisions(study):
    assert len(study.trials) == 25
    assert study.recommend().x.keys() == BRUTE_FORCE.keys()


def test_the_reactor_alone_leads_near_the_optimum_of_the_closed_loop(study):
    assert ClosedLoop(EXACT).profit(study.recommend().x) == pytest.approx(OPTIMUM, rel=0.01)
