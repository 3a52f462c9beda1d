import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import orderstat as ost
from tests.helpers import MODEL

LABELS = {"a": "<script>alert(1)</script>", "b": r"$\x$ & \x1b", "c": "\x1b[31mred"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fit(data):
    return ost.fit_effects(
        data.assign(g=data.g.map(LABELS)), **{**MODEL, "treatment": "g"}, levels=list(LABELS.values())
    )


def test_the_details_speak_in_the_users_labels(data):
    fit = ost.fit_effects(data.assign(y=data.y.mask(data.index < 2)), **{**MODEL, "treatment": "g"}, levels=list("abc"))
    text = " ".join(fit.test("AE20 > AE10 > 0").details().split())
    for expected in (
        "effect(c vs a) > effect(b vs a) > 0",
        "null effect(c vs a) = effect(b vs a)",
        "2 were dropped",
        "weights are stochastic",
        "go against at least one step",
    ):
        assert expected in text


def test_labels_stay_text(fit):
    for result in (fit, fit.test("AE20 > AE10 > 0"), fit.restrict("AE10 < 0"), fit.compare({"<b>": "AE10 > 0"})):
        for html in (result.to_html(), result._repr_html_()):
            assert "&lt;script&gt;" in html
            assert not re.search(r"<(script|b)>|src=|href=", html)
        assert "\x1b" not in repr(result)


def test_plots_draw_on_the_given_axes(fit):
    test, power = fit.test("AE20 > AE10 > 0"), ost.power(ost.Population([0, 1]), "AE10 > 0", [20, 40], draws=50)
    plots = [
        fit.plot,
        lambda ax: fit.plot(along="z", ax=ax),
        test.plot,
        lambda ax: test.plot("null", ax=ax),
        fit.compare("AE10 > 0").plot,
        power.plot,
    ]
    for plot in plots:
        figure, ax = plt.subplots()
        assert plot(ax=ax) is ax
        assert ax.has_data()
        figure.canvas.draw()


@pytest.mark.parametrize("hypothesis", ["AE10 > 0.3; AE20 > 0.3", "AE10 = AE20 = 0.3", "0.6 < AE10 < 1"])
@pytest.mark.parametrize("method", ["auto", "null-simulation"])
def test_the_null_curve_passes_through_the_p_value(fit, hypothesis, method):
    result = fit.test(hypothesis, method=method, rng=1, statistic="distance")
    part = result.type_a or result.type_b or result.classical
    assert np.interp(part.statistic, *result.plot("null").lines[0].get_data()) == pytest.approx(part.pvalue, abs=0.005)


def test_building_blocks_display_in_a_notebook():
    assert "<td>0.25</td>" in ost.chibar_weights(np.eye(2))._repr_html_()
    assert "<td>x=&lt;b&gt;</td>" in ost.Population({"<b>": 0, "c": 1})._repr_html_()
    assert "<td>a &lt; b</td><td>-1</td><td>1</td>" in ost.compile_hypothesis("a < b", ["a", "b"])._repr_html_()
    assert "nonlinear" in ost.compile_hypothesis("a*b > 1", ["a", "b"])._repr_html_()
