"""The notebooks run from top to bottom, and reach the optimum of the closed form."""

import json
import re

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scipy.optimize import brentq, minimize

from tests.support.files import ROOT

FOLDER = ROOT / "notebooks"


def run(name, folder, expression):
    """The value of `expression` after the last cell, and all that the cells have shown."""
    notebook = nbformat.read(FOLDER / name, as_version=4)
    last = nbformat.v4.new_code_cell(f"import json; print(json.dumps({expression}))")
    notebook.cells.append(last)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(folder)}}).execute()
    return json.loads("".join(output.text for output in last.outputs)), shown(notebook)


def shown(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    parts = [output.get("data") or {"text/plain": output.text} for output in outputs]
    return "\n".join(str(v) for part in parts for kind, v in part.items() if kind != "image/png")


def tank_profit(kilowatts, litres):
    """A second-order reaction in an adiabatic stirred tank, fed with 1 L/s."""
    heat_capacity = 55388 * 75.327  # J/(m³ K)

    def balance(made):
        T = 299 + (1e6 * kilowatts + 49000 * made) / heat_capacity
        return made - litres * 3.132e6 * np.exp(-43000 / (8.314462 * T)) * (100 - made) ** 2

    return 0.4 * 3.6 * brentq(balance, 0, 100) - 0.07 * kilowatts - 0.5 * litres


def batch_profit(T, minutes):
    """Two first-order reactions in series."""
    k1, k2 = (k * np.exp(e * (1 / 360 - 1 / T)) for k, e in ((0.02, 6000), (0.001, 10000)))
    product = k1 / (k2 - k1) * (np.exp(-k1 * minutes) - np.exp(-k2 * minutes))
    return (2000 * product - 2 * T) / (minutes / 60 + 3)


def test_the_cut_out_tank_reaches_the_optimum_of_its_rate_law(tmp_path):
    wanted = "[duty.value, volume.value, best.objective, list(study.history.status)]"
    (duty, volume, profit, statuses), text = run("idaes_unit.ipynb", tmp_path, wanted)
    optimum = -minimize(lambda x: -tank_profit(*x), [50, 10], bounds=[(0, 90), (2, 20)]).fun
    assert profit == pytest.approx(tank_profit(duty / 1000, 1000 * volume), abs=0.01)
    assert profit == pytest.approx(optimum, abs=0.05)
    assert statuses == ["complete"] * 8
    assert "Warning" not in text


def test_the_lab_campaign_recommends_the_optimum_and_reports_its_correction(tmp_path):
    x, text = run("lab_campaign.ipynb", tmp_path, "answer.x")
    optimum = batch_profit(*np.meshgrid(range(330, 391), range(20, 241, 5))).max()
    assert batch_profit(x["T"], x["time"]) > 0.97 * optimum
    assert "<th>T [K]</th>" in text and "<td>333.15</td>" in text  # the table's 60 °C
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "14 trials" in page and "Corrections" in page and "could not be made" not in page


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_stored_notebook_is_small_and_has_outputs_without_paths(path):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert not re.search(r"(?<![\w<])/\w+/\w|[A-Z]:\\", shown(notebook))
    assert path.stat().st_size < 150_000
    for link in re.findall(r"\]\((\.\./[^)#]+)", "".join(c.source for c in notebook.cells)):
        assert (FOLDER / link).exists()
