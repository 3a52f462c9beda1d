import re
import sys
from xml.etree import ElementTree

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


def test_the_report_speaks_in_the_users_labels(data):
    fit = ost.fit_effects(data.assign(y=data.y.mask(data.index < 2)), **{**MODEL, "treatment": "g"}, levels=list("abc"))
    text = " ".join(repr(fit.test("AE20 > AE10 > 0")).split())
    for expected in (
        "effect(c vs a) > effect(b vs a) > 0",
        "null effect(c vs a) = effect(b vs a)",
        "2 were dropped",
        "weights are stochastic",
        "Other steps may still hold",
    ):
        assert expected in text


def test_labels_stay_text(fit):
    for result in (fit, fit.test("AE20 > AE10 > 0"), fit.restrict("AE10 < 0"), fit.compare({"<b>": "AE10 > 0"})):
        for html in (result.to_html(), result._repr_html_()):
            assert "&lt;script&gt;" in html
            assert not re.search(r"<(script|b)>|src=|href=", html)
        assert "\x1b" not in repr(result)


def test_the_apa_sentence():
    fit = ost.from_estimates({"a": 2.0, "b": 9.0}, np.eye(2), df=20)
    assert fit.test("a > 0").apa() == (
        "The hypothesis that a > 0 was established: type A test, F̄(20) = 4.00, p = .030; "
        "type B test, F̄(20) = 0.00, p > .999; type C test, t(20) = 2.00, p = .030."
    )
    assert (
        fit.test("a = b").apa() == "The hypothesis that a = b was rejected: classical test, F(1, 20) = 24.50, p < .001."
    )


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


def test_the_sentence_claims_only_what_is_shown():
    fit = ost.fit_effects(
        ost.datasets.therapy(), outcome="post", treatment="therapy", categorical=["gender"], continuous=["pre"]
    )
    sentence = fit.test("AE20 > AE10 > 0").apa()
    assert sentence.startswith("Equality was rejected in the direction")
    assert "showed that effect(innovative vs wait-list) > 0 (adjusted p = .02" in sentence
    assert "and whether effect(conventional vs wait-list) > 0." in sentence
    assert not re.search("established|supported", sentence)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (0.8, "Taken alone, e < f (unadjusted p = .012) was reversed"),
        (-2, "step e < f (adjusted p < .001) was significantly reversed"),
    ],
)
def test_a_reversed_step_is_never_passed_over(last, words):
    fit = ost.from_estimates(dict(zip("abcdef", [-9, -6, -3, 0, 4, last], strict=True)), np.eye(6))
    result = fit.test("a < b < c < d < e < f")
    assert words in result.apa()
    assert "reversed" in repr(result).split("For a paper")[0]


def test_the_page_leads_with_the_finding_and_a_figure_of_the_order(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    html = fit.test("AE20 > AE10 > 0").to_html()
    assert html.index("Verdict:") < html.index("<svg") < html.index("Type A:")
    figure = ElementTree.fromstring(html[html.index("<svg") : html.index("</svg>") + 6])
    texts = " ".join(each.text for each in figure.iter("text"))
    assert re.search(r"red vs.*\$.*0.*effect on y", texts)
    assert {each.text for each in figure.iter("title")} == {"shown", "reversed"}


@pytest.mark.parametrize(
    "hypothesis",
    [
        "a < b < c",
        "a = b = c",
        "a < (b, c)",
        "abs(b - a) < 1",
        "0 < z < 1",
        "z / (b - a) > 0; c = a",
        ost.Constraints([0, 1, -1, 0]),
    ],
)
def test_every_kind_of_hypothesis_can_be_drawn(data, hypothesis):
    result = ost.fit_linear("y ~ g + z", data).test(hypothesis)
    assert "nan" not in result.to_html().split("<svg")[1].split("</svg>")[0]
    assert "y" in result.plot().get_xlabel()
    plt.gcf().canvas.draw()


def test_building_blocks_display_in_a_notebook():
    assert "<td>0.25</td>" in ost.chibar_weights(np.eye(2))._repr_html_()
    assert "<td>x=&lt;b&gt;</td>" in ost.Population({"<b>": 0, "c": 1})._repr_html_()
    assert "<td>a &lt; b</td><td>-1</td><td>1</td>" in ost.compile_hypothesis("a < b", ["a", "b"])._repr_html_()
    assert "nonlinear" in ost.compile_hypothesis("a*b > 1", ["a", "b"])._repr_html_()
