"""The plots show the right numbers, and the page is sensible for any study."""

import math
import os
import subprocess
import sys

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import greybox_bo as gbo
from flowsheets import reactor_flash
from greybox_bo import report
from greybox_bo.study.formatting import unit
from tests.plants import fitted_gps, reactor, run_reactor, sampled, told
from tests.support.files import disk_full
from tests.support.pages import Page, line

PLOTS = report.plot_convergence, report.plot_parity, report.plot_slices, report.plot_uncertainty
POINTS = [(330, 3), (390, 18), (350, 10), (370, 2), (395, 6), (325, 15), (365, 14)]


def curve(objective, box=(0, 1), *, sense=pyo.minimize, domain=pyo.Reals, limit=None, **settings):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=box, domain=domain), pyo.Var()
    m.f = pyo.Objective(expr=objective(m.x, m.y), sense=sense)
    if limit:
        m.limit = pyo.Constraint(expr=limit(m.x, m.y))
    return gbo.Problem(m, [m.x], [gbo.Intermediate(m.y, **settings)])


def shading(axes, label):
    (patch,) = [patch for patch in axes.patches if patch.get_label() == label]
    x = (patch.get_transform() - axes.get_xaxis_transform()).transform(patch.get_path().vertices)
    return x[:, 0].min(), x[:, 0].max()


@pytest.mark.parametrize("sign", [1, -1])
def test_convergence_follows_the_best_feasible_trial(sign):
    problem = curve(lambda x, y: sign * y, sense=sign, limit=lambda x, y: y >= 2)
    study = gbo.Study(problem, seed=0)
    for i, y in enumerate([5, 1, 7, None, 3, 4]):
        study.tell({"x": i / 10}, {"y": y})
    trials, gaps = report.plot_convergence(study).axes
    assert line(trials, "feasible").tolist() == [[0, 2, 4, 5], [sign * y for y in (5, 7, 3, 4)]]
    assert line(trials, "infeasible").tolist() == [[1], [sign]]
    assert line(trials, "failed")[0].tolist() == [3]
    assert (sign * line(trials, "best so far")[1]).tolist() == [5, 5, 3, 3, 3]
    assert line(trials, "best").tolist() == [[4], [sign * 3]]
    assert line(gaps, "feasible").tolist() == [[0, 2, 5], [2, 4, 1]]


@pytest.mark.parametrize(("transform", "sign"), [("none", 1), ("log", 1), ("log", -1)])
def test_parity_matches_scikit_learn_refitted_without_each_point(transform, sign):
    xs = np.linspace(0, 1, 7)
    ys = sign * np.exp(np.sin(5 * xs))
    study = sampled(
        curve(lambda x, y: y, transform=transform), dict(zip(xs, ys, strict=True)).get, xs
    )
    (axes,) = report.plot_parity(study).axes
    gp = fitted_gps(study)["y"]
    p, expected = gp.posterior_, []
    kernel = p.signal * kernels.Matern(p.lengths, nu=p.nu) + kernels.ConstantKernel(p.bias)

    def trend(u, v, **_):
        product = (2 * u[0] - 1) * (2 * v[0] - 1)
        return p.linear * product + p.quadratic * product**2

    kernel += kernels.PairwiseKernel(metric=trend)
    for i, rest in enumerate(~np.eye(7, dtype=bool)):
        other = GaussianProcessRegressor(kernel, alpha=p.noise[rest], optimizer=None)
        other.fit(p.inputs[rest], p.targets[rest])
        mean, std = np.ravel(other.predict(p.inputs[[i]], return_std=True))
        expected.append(gp.transform_.output(mean + std * np.array([-2, 0, 2])))
    low, middle, high = np.transpose(expected)
    bars = np.array(axes.collections[0].get_segments())
    assert bars[:, 0, 0] == pytest.approx(ys)
    assert bars[:, :, 1] == pytest.approx(np.c_[low, high], rel=1e-4, abs=1e-6)
    dots = np.vstack([dots.get_xydata() for dots in axes.lines[1:]])
    assert dots[dots[:, 0].argsort(), 1] == pytest.approx(middle[ys.argsort()], rel=1e-4)
    assert f"{((low <= ys) & (ys <= high)).sum()} of 7" in axes.get_xlabel()


def test_standard_bo_also_shows_its_gp_of_a_maximised_objective():
    xs = np.linspace(0, 1, 6)
    study = sampled(curve(lambda x, y: 3 * y, sense=pyo.maximize), math.cos, xs, "sbo")
    bars = np.array(report.plot_parity(study).axes[0].collections[0].get_segments())
    assert bars[:, 0, 0] == pytest.approx(3 * np.cos(xs))
    assert (bars[:, 0, 1] < bars[:, 1, 1]).all()


def test_slices_pass_through_the_best_point_with_the_band_of_the_closed_form():
    study = told(reactor(), run_reactor, POINTS)
    axes = report.plot_slices(study).axes[1]
    tau, mean = line(axes, "predicted")
    y = study.predict({"T": np.full(len(tau), 395), "tau": tau})
    assert (tau[0], tau[-1]) == (1, 20)
    assert mean == pytest.approx(0.2 * 395 + 3 * tau - 150 * y.conversion_mean.to_numpy())
    band = axes.collections[0].get_paths()[0].vertices
    widths = [np.ptp(band[band[:, 0] == t, 1]) for t in tau]
    assert widths == pytest.approx(4 * 150 * y.conversion_std.to_numpy(), rel=1e-3, abs=1e-4)
    cost = 79 + 18 - 150 * run_reactor({"T": 395, "tau": 6})["conversion"]
    assert line(axes, "trial 4").ravel() == pytest.approx([6, cost])


def test_slices_shade_what_is_infeasible_or_has_no_solution(tmp_path):
    problem = curve(lambda x, y: -pyo.sqrt(y), limit=lambda x, y: y <= 0.5)
    study = sampled(problem, lambda x: x - 0.25, np.linspace(0, 1, 8))
    (axes,) = report.plot_slices(study).axes
    assert shading(axes, "no solution") == pytest.approx((0, 0.25), abs=0.02)
    assert shading(axes, "infeasible") == pytest.approx((0.75, 1), abs=0.02)
    assert "8 trials: 4 feasible, 2 infeasible, 2 with no solution." in Page(study, tmp_path).text


def weighted(weights):
    """Every intermediate has the same data, so the same GP: shares go with the weight squared."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(range(len(weights)))
    m.f = pyo.Objective(expr=sum(w(m.x) * m.y[i] for i, w in enumerate(weights)))
    problem = gbo.Problem(m, [m.x], [m.y])
    names = [y.name for y in problem.intermediates]
    return told(problem, lambda x: dict.fromkeys(names, math.cos(4 * x["x"])), [[0], [0.3], [0.8]])


def bars(axes):
    widths = [bar.get_width() for bar in axes.containers[:-1] for bar in bar]
    return dict(zip([text.get_text() for text in axes.texts[::2]], widths, strict=True))


def test_uncertainty_is_shared_as_the_squared_slopes_are():
    box, near = report.plot_uncertainty(weighted([lambda x: 1, lambda x: x])).axes
    # y[0] has 1 / (1 + x^2), whose integral is the arc tangent.
    assert bars(box)["y[0]"] == pytest.approx(100 * math.atan(1), abs=0.1)
    assert bars(near)["y[0]"] == pytest.approx(1000 * (math.atan(0.85) - math.atan(0.75)), abs=0.1)


def test_where_only_a_limit_is_uncertain_its_variance_is_shared():
    study = sampled(curve(lambda x, y: x, limit=lambda x, y: y >= 0), math.sin, [0.2, 0.7])
    (axes,) = report.plot_uncertainty(study).axes
    assert "variance of limit" in axes.get_xlabel() and bars(axes) == {"y": pytest.approx(100)}


def test_of_fifty_intermediates_the_small_shares_are_summed():
    study = weighted([lambda x, i=i: i for i in range(50)])
    shown, total = bars(report.plot_uncertainty(study).axes[0]), sum(i**2 for i in range(50))
    assert list(shown) == [*(f"y[{i}]" for i in range(49, 42, -1)), "43 others"]
    assert shown["y[49]"] == pytest.approx(100 * 49**2 / total)
    assert sum(shown.values()) == pytest.approx(100)
    assert len(report.plot_parity(study).axes) == 50


@pytest.mark.parametrize(
    ("objective", "scale"),
    [
        (lambda x, y: y, "log"),
        (lambda x, y: -y, "symlog"),
        (lambda x, y: y - 50, "symlog"),
        (lambda x, y: pyo.log(y) - 9.1, "linear"),
    ],
)
def test_objectives_that_span_decades_get_a_logarithmic_axis(objective, scale):
    study = sampled(curve(objective), lambda x: 10 ** (8 * x), np.linspace(0, 1, 9))
    assert report.plot_convergence(study).axes[0].get_yscale() == scale
    assert report.plot_slices(study).axes[0].get_yscale() == scale


def test_integers_are_sliced_at_whole_values_and_constants_not_at_all():
    m = pyo.ConcreteModel()
    m.n, m.c, m.y = pyo.Var(bounds=(1, 6), domain=pyo.Integers), pyo.Var(bounds=(2, 2)), pyo.Var()
    m.f = pyo.Objective(expr=m.y + m.c)
    problem = gbo.Problem(m, [m.n, m.c], [m.y])
    study = told(problem, lambda x: {"y": (x["n"] - 3) ** 2}, [(n, 2) for n in range(1, 7)])
    (axes,) = report.plot_slices(study).axes
    assert line(axes, "predicted") == pytest.approx(
        np.array([range(1, 7), [6, 3, 2, 3, 6, 11]]), abs=0.01
    )
    assert "No untried point" in report.plot_uncertainty(study).axes[0].texts[0].get_text()


@pytest.mark.parametrize("method", ["bois", "opbo", "mcbo", "sbo"])
def test_the_page_has_the_best_point_the_plots_and_the_history(method, tmp_path):
    page = Page(told(reactor(), run_reactor, POINTS, method), tmp_path)
    conversion = run_reactor({"T": 395, "tau": 6})["conversion"]
    cost = f"{97 - 150 * conversion:.6g}"
    assert f"cost = {cost}" in page.text
    assert ["T", "395", ""] in page.rows
    assert ["4", "feasible", cost, "395", "6", f"{conversion:.6g}", ""] in page.rows
    assert page.tags.count("img") == 9 + (method == "sbo")


def test_a_report_changes_neither_the_search_nor_matplotlib(tmp_path):
    study, twin = (told(reactor(), run_reactor, POINTS) for _ in range(2))
    before = matplotlib.rcParams.copy()
    Page(study, tmp_path)
    assert dict.items(matplotlib.rcParams) == dict.items(before)
    assert study.ask() == twin.ask()


@pytest.mark.filterwarnings("error")
def test_a_study_has_a_page_and_plots_from_its_start(tmp_path):
    study = gbo.Study(reactor(), seed=0)
    for step, counts, images in (
        (lambda: None, "No trials yet.", 0),
        (study.ask, "1 trial: 1 pending.", 0),
        (lambda: study.tell_failure(study.pending[0]), "1 trial: 1 failed.", 1),
        (lambda: study.tell({"T": 350, "tau": 5}, {"conversion": 0.5}), "1 feasible, 1 failed", 7),
    ):
        step()
        page = Page(study, tmp_path)
        assert counts in page.text
        assert page.tags.count("img") == images
        assert all(plot(study).canvas.manager is None for plot in PLOTS)  # pyplot holds none


@pytest.mark.parametrize("objective", [lambda x, y: y, lambda x, y: pyo.log(y - 9)])
def test_without_a_feasible_point_the_page_says_so(objective, tmp_path):
    study = sampled(curve(objective, limit=lambda x, y: y >= 5), math.sin, [0.1, 0.5, 0.9])
    page = Page(study, tmp_path)
    assert "No feasible point so far." in page.text
    assert "predicted from the others" in page.labels


def test_with_noise_a_lucky_reading_is_not_shown_as_the_best(tmp_path):
    study = sampled(curve(lambda x, y: y, noise=0.3), lambda x: 1 + x, np.linspace(0, 1, 15))
    study.tell({"x": 0.9}, {"y": 0.8})
    axes = report.plot_convergence(study).axes[0]
    assert line(axes, "feasible")[1].min() == pytest.approx(0.8)
    assert line(axes, "best so far")[1, -1] == study.best.objective > 0.9
    assert "posterior estimates here" in Page(study, tmp_path).text


def test_a_long_history_is_complete(tmp_path):
    study = told(reactor(), run_reactor, POINTS)
    for i in range(993):
        study.tell_failure({"T": 320 + i / 100, "tau": 1}, "x" * 5000 * (i == 0) + "cause")
    page = Page(study, tmp_path)
    assert [row[0] for row in page.rows[-1000:]] == [str(i) for i in range(1000)]
    assert page.rows[-993][-1].endswith("xcause")
    assert len(page.rows[-993][-1]) < 2100


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text(tmp_path):
    m = pyo.ConcreteModel("</title><script>")
    x, y = pyo.Var(bounds=(0, 1), doc="<script>"), pyo.Var()
    m.add_component("$\\oops$ & 温度", x)
    m.add_component('"><script>Ж', y)
    m.add_component("$a^$", pyo.Objective(expr=y))
    study = told(gbo.Problem(m, [x], [y]), lambda p: {y.name: p[x.name] ** 2}, [[0], [0.4], [1]])
    study.tell_failure({x.name: 0.5}, "<script>&amp; $x$ خطأ\x00")
    page = Page(study, tmp_path)
    assert "script" not in page.tags
    assert page.rows[-1][-1] == "<script>&amp; $x$ خطأ\ufffd"
    assert {x.name, y.name, "$a^$"} <= set(page.labels)


def test_an_objective_has_a_unit_only_if_it_is_a_variable_or_money():
    m = pyo.ConcreteModel()
    m.T = pyo.Var(units=pyo.units.K)
    m.named = pyo.Expression(expr=m.T)
    m.plain, m.priced = pyo.Objective(expr=m.named), pyo.Objective(expr=0.2 * m.T)
    assert [unit(m.T), unit(m.plain), unit(m.priced)] == ["K", "K", ""]
    assert unit(reactor_flash.build_model().net_cost) == "USD/h"


def test_a_failed_write_keeps_the_old_page(tmp_path, monkeypatch):
    study, path = gbo.Study(reactor()), tmp_path / "report.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(gbo.StudyError, match="No space left"):
        report.write_report(study, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("data.csv", "ending .html"), ("no/a.html", "folder"), ("study.html", "the study itself")],
)
def test_a_wrong_destination_is_refused(name, message, tmp_path):
    study = gbo.Study(reactor(), storage=tmp_path / "study.html")
    with pytest.raises(gbo.StudyError, match=message):
        report.write_report(study, tmp_path / name)


def test_matplotlib_loads_only_for_a_plot():
    code = "import sys, greybox_bo.study.formatting; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
