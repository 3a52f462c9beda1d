"""Where a figure puts its levels, margins and observed values. All data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import orderstat as ost
from orderstat.report.figures.chart import PURPLE
from tests.report import examples


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def along(doses, text):
    data = pd.DataFrame(
        {"dose": np.repeat(doses, 4), "y": np.repeat(range(len(doses)), 4) + np.tile([-1, 0, 0, 1], len(doses))}
    )
    ax = ost.fit_linear("y ~ C(dose)", data).test(text).plot()
    places = ax.get_xticks()
    return (places - places[0]) / np.ptp(places), ax.get_xlabel()


def test_numbers_are_spaced_by_their_values():
    doses = [0, 0.05, 0.2, 0.6, 1]
    assert along(doses, "increasing(dose)") == (pytest.approx(doses), "dose")


def test_crowded_numbers_get_a_log_axis_unless_the_shape_is_curved():
    assert along([1, 10, 1000], "increasing(dose)") == (pytest.approx([0, 1 / 3, 1]), "dose (log scale)")
    assert along([0, 1, 10, 100], "increasing(dose)")[1] == "dose (log scale, with 0 set apart)"
    assert along([0, 1, 10, 100], "concave(dose)") == (pytest.approx([0, 0.01, 0.1, 1]), "dose")


@pytest.mark.parametrize("by_hand", [False, True])
def test_coefficients_of_other_sizes_get_axes_of_their_own(by_hand):
    fit = ost.from_estimates({"a": 0.001, "b": 6.4, "c": 5}, np.diag([0.0003, 1, 1]) ** 2)
    ax = plt.figure().add_axes((0.2, 0.1, 0.6, 0.7)) if by_hand else None
    small, large = fit.test("(a, b, c) > 0").plot(ax=ax).figure.axes
    assert small.get_xlim()[1] < 0.002 and large.get_xlim()[1] > 8
    assert [label.get_text() for label in large.get_yticklabels()] == ["b", "c", "0"]
    assert not small.get_position().overlaps(large.get_position())
    assert len(fit.test("b > a").plot().figure.axes) == 1


def test_a_margin_is_drawn_where_the_step_has_to_pass():
    result = ost.from_counts({"ref": 120, "new": 112}, {"ref": 200, "new": 200}).test("new > ref - 0.15")
    ax = result.plot()
    (margin,) = (line for line in ax.lines if line.get_color() == PURPLE and len(line.get_ydata()))
    assert list(margin.get_ydata()) == pytest.approx([0.45, 0.45])
    assert np.mean(margin.get_xdata()) == pytest.approx(ax.get_xticks()[1])
    assert ">margin</text>" in result.to_html()


@pytest.mark.parametrize(("text", "panels"), [("increasing(dose)", 2), ("increasing(dose, Response[])", 1)])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_data_add_the_observed_proportions_or_rates(family, text, panels):
    data = examples.trial()
    offset = " + offset(log(age))" if family == "poisson" else " + age"
    axes = ost.fit_regression(f"cured ~ C(dose){offset}", data, family=family).test(text).plot(data=data).figure.axes
    totals = data.groupby("dose")[["cured", "age"]].sum()
    (observed,) = (line for line in axes[-1].lines if line.get_marker() == "x" and len(line.get_ydata()) == 4)
    assert len(axes) == panels
    np.testing.assert_allclose(observed.get_ydata(), totals.cured / (totals.age if family == "poisson" else 40))


def test_a_mark_between_two_lines_names_its_margin():
    result = ost.fit_linear("score ~ C(dose) * sex", examples.trial()).test("male > female - 9 for each dose")
    assert [text.get_text() for text in result.plot().texts] == ["male > female − 9"]
