"""Shapes of a continuous predictor."""

import pickle
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import orderstat as ost
from tests.generated import reports


def simulated(curve=np.sin, n=300, seed=0, sd=0.5):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 3, n)
    return pd.DataFrame({"x": x, "g": rng.choice(["f", "m"], n), "y": curve(x) + sd * rng.normal(size=n)})


def stretches(fit, name="x"):
    with warnings.catch_warnings(action="ignore"):
        return fit.test(f"increasing({name})").table


def test_the_steps_are_those_of_the_averaged_predictions_of_statsmodels():
    data = simulated()
    theirs = smf.ols("y ~ bs(x, df=6) * g", data).fit()
    stretch = pd.qcut(data.x, [0, 0.1, 0.35, 0.65, 0.9, 1], labels=False)
    averages = theirs.predict(data.assign(g="m")).groupby(stretch).mean()
    result = ost.fit_linear("y ~ bs(x, df=6) * g", data).test("concave(x) for each g[m]")
    slopes = averages.diff() / data.x.groupby(stretch).mean().diff()
    assert list(result.table.estimate) == pytest.approx(list(averages))
    assert [step.estimate for step in result.steps] == pytest.approx(list(-slopes.diff().dropna()))
    assert list(result.table.n) == list(stretch[data.g == "m"].value_counts().sort_index())


def test_with_few_values_smooth_is_the_factor():
    data = simulated().assign(x=lambda table: table.x.round() / 3)
    as_curve, as_factor = (ost.fit_linear(f"y ~ {term}", data).test("concave(x)") for term in ("smooth(x)", "C(x)"))
    assert (as_curve.pvalue, as_curve.type_c.pvalue) == pytest.approx((as_factor.pvalue, as_factor.type_c.pvalue))


@pytest.mark.parametrize(("rows", "columns"), [(12, 4), (200, 7), (3000, 12), (30_000, 12)])
def test_smooth_grows_slowly_with_the_rows(rows, columns):
    assert len(ost.fit_linear("y ~ smooth(x)", simulated(n=rows)).params) == columns + 1


def test_ns_has_the_columns_of_r_also_beyond_the_data():
    data = pd.DataFrame({"x": [1, 2, 4, 5, 7, 11, 12, 20], "y": [3, 1, 4, 1, 5, 9, 2, 6]})
    fit = ost.fit_linear("y ~ ns(x, df=3)", data)
    in_r = np.array([[1, -0.149334, 0.499513, -0.300989], [1, -0.765291, 0.473957, 1.291333]])  # predict(ns(x, 3), ...)
    assert list(fit.estimate("Fitted[x=4]", "Fitted[x=25]").estimate) == pytest.approx(in_r @ fit.params, abs=1e-4)


@pytest.mark.parametrize(
    ("values", "wanted"),
    [
        ([0] * 70 + list(range(1, 31)), ["0", "1 to 20", "21 to 30"]),
        (list(range(30)) + [99] * 70, ["0 to 9", "10 to 29", "99"]),
        (1e6 + np.arange(100) / 1000, ["1000000 to 1000000.01", "1000000.01 to 1000000.03"]),
    ],
)
def test_tied_values_stay_together_and_ranges_read_apart(values, wanted):
    fit = ost.fit_linear("y ~ smooth(x)", simulated(n=100).assign(x=values))
    assert list(stretches(fit).x)[: len(wanted)] == wanted


@pytest.mark.parametrize("term", ["smooth(x)", "x + I(x^2) + I(x^3)"])
def test_frequencies_count_as_their_rows(term):
    table = simulated(n=60).assign(count=lambda table: 1 + 5 * (table.x > 2))
    rows = table.loc[table.index.repeat(table["count"])]
    counted, expanded = ost.fit_linear(f"y ~ {term}", table, frequencies="count"), ost.fit_linear(f"y ~ {term}", rows)
    pd.testing.assert_frame_equal(stretches(counted), stretches(expanded), atol=1e-3)


def test_a_wild_value_and_the_unit_hardly_change_the_stretches():
    data = simulated()
    wild = data.assign(x=data.x.mask(data.x == data.x.max(), 1e6))
    plain, moved, far = (
        stretches(ost.fit_linear("y ~ smooth(x)", table)) for table in (data, data.assign(x=1e9 + 1e3 * data.x), wild)
    )
    assert list(moved.estimate) == pytest.approx(list(plain.estimate), abs=1e-6)
    assert list(far.estimate) == pytest.approx(list(plain.estimate), abs=0.02)


def test_listed_values_take_the_curve_there():
    fit = ost.fit_linear("y ~ smooth(x)", simulated())
    listed, written = (fit.test(text) for text in ("increasing(x[0.5, 1.5])", "Fitted[x=0.5] < Fitted[x=1.5]"))
    assert listed.statistic == written.statistic


@pytest.mark.parametrize(
    ("formula", "hypothesis", "message"),
    [
        ("y ~ s(x)", "", r"write smooth\(x\)"),
        ("y ~ x", "increasing(x)", r"Slope\[x\] > 0.*smooth\(x\)"),
        ("y ~ log(x)", "peak(x)", r"Slope\[x\] > 0.*smooth\(x\)"),
        ("y ~ smooth(x)", "increasing(x[1, 9])", "known from .* not at 9"),
        ("y ~ smooth(x)", "increasing(x[low, high])", "List numbers"),
        ("y ~ smooth(x)", "increasing(x, Slope[x])", "at one value"),
        ("y ~ smooth(0 * x)", "", "A constant has no curve"),
    ],
)
def test_what_is_no_curve_is_refused_with_the_fix(formula, hypothesis, message):
    with pytest.raises(ost.OrderstatError, match=message):
        ost.fit_linear(formula, simulated()).test(hypothesis)


END_SLOPES = "Slope[x, x=0.1] > 0 > Slope[x, x=2.9]"


@pytest.mark.parametrize(
    ("outcome", "options"), [("y", {}), ("y", {"cluster": "id"}), ("y > 0.5", {"family": "binomial"})]
)
def test_end_slopes_of_a_quadratic_warn_on_a_plateau_and_not_on_a_parabola(outcome, options):
    def tested(curve):
        data = simulated(curve, n=2000).assign(id=np.arange(2000) % 100)
        with warnings.catch_warnings(action="ignore"):
            return ost.fit_regression(f"{outcome} ~ x + I(x^2) + g", data, **options).test(END_SLOPES)

    plateau, parabola = tested(lambda x: np.minimum(x, 1)), tested(lambda x: 1 - (x - 1.5) ** 2 / 2)
    assert plateau.verdict == parabola.verdict == "established"
    assert "with smooth(x), which assumes less" in plateau.cautions[0]
    assert not parabola.cautions
    assert "peak(x)" in str(parabola)


def test_a_claim_about_other_terms_does_not_rest_on_a_bad_curve():
    data = simulated(lambda x: np.minimum(x, 1), n=2000).assign(y=lambda table: table.y + 0.045 * (table.g == "m"))
    fit = ost.fit_linear("y ~ x + I(x^2) + g", data)
    assert fit._model.curve_opinions
    assert not any("curve" in caution for caution in fit.test("m > f - 0.1").cautions)
    with pytest.warns(ost.OrderstatWarning, match="rests on it"):
        fit.test("I(x^2) < 0")


def test_a_spline_that_rings_at_a_jump_warns_of_its_false_reversal():
    with warnings.catch_warnings(action="ignore"):
        result = ost.fit_linear("y ~ smooth(x)", simulated(lambda x: x > 0.9, n=5000, sd=0.02)).test("increasing(x)")
    assert result.verdict == "contradicted"
    assert "a step in the curve" in result.cautions[0]


def test_the_figure_has_the_curve_its_band_and_the_raw_values():
    data = simulated()
    fit = ost.fit_linear("y ~ smooth(x) * g", data)
    result = pickle.loads(pickle.dumps(fit.test("concave(x) for each g")))
    curve = result.to_dict()["overview"]["curve"]
    wanted = fit.estimate(f"Fitted[x={curve['values'][7]}, g=m]").iloc[0]
    assert [curve["lines"][1][key][7] for key in ("estimate", "lower")] == pytest.approx(
        [wanted.estimate, wanted.lower]
    )
    axes = result.plot(data=data)
    assert sum(len(cloud.get_offsets()) for cloud in axes.collections) == len(data)
    assert sum(len(band.get_xy()) > 40 for band in axes.patches) == 2
    assert result.to_html().count('fill-opacity="0.18"') == 3  # one is the legend's
    reports.check_saved_copy(result)
    plt.close("all")


def test_a_curve_works_in_a_scan_a_plan_and_planning(tmp_path):
    data = simulated(lambda x: x / 8)
    wanted = ost.fit_linear("y ~ smooth(x)", data).test("increasing(x)").pvalue
    assert ost.scan("~ smooth(x)", data, "increasing(x)", outcomes=["y"]).table.pvalue.item() == pytest.approx(wanted)
    data.to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'format = 1\ndata = { file = "data.csv" }\nmodel = { formula = "y ~ smooth(x)" }\n'
        'tests = [{ hypothesis = "increasing(x)" }]'
    )
    assert ost.run_plan(tmp_path / "plan.toml").to_dict()["tests"][0]["pvalue"] == pytest.approx(wanted)
    x = np.linspace(0, 1, 20)
    population = ost.RegressionPopulation("y ~ smooth(x)", {"x": x, "y": -4 * (x - 0.5) ** 2})
    fast, whole = (ost.power(population, "peak(x)", 200, method=how, rng=1) for how in ("simulation", "refit"))
    assert 0.7 < fast.power == pytest.approx(whole.power, abs=0.02)


def kinds(result):
    return [caution.kind for caution in result.cautions]


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
class TestWhereTheCurveIsNotToBeTrusted:
    def test_a_quadratics_peak_is_doubted_through_every_door(self):
        data = simulated(lambda x: np.minimum(x, 1), n=500)
        native = ost.fit_linear("y ~ x + I(x^2)", data)
        pooled = ost.pool([ost.fit_linear("y ~ x + I(x^2)", data.assign(y=data.y + e * data.x)) for e in (0, 0.001)])
        for fit in (native, pooled, ost.from_model(smf.ols("y ~ x + I(x**2)", data).fit())):
            result = fit.test("peak(x)")
            assert result.verdict == "established"
            assert "curve misfit" in kinds(result)
        assert not ost.fit_linear("y ~ smooth(x)", simulated()).test("peak(x)").cautions

    def test_listed_values_without_rows_around_them_get_a_caution(self):
        data = simulated().query("x < 1 or x > 2.2")
        fit = ost.fit_linear("y ~ smooth(x)", data)
        assert "x = 1.6, so" in fit.test("increasing(x[0.5, 1.6, 2.5])").cautions[0]
        assert "extrapolation" not in kinds(fit.test("increasing(x[0.2, 0.8, 2.5])"))

    def test_a_claim_on_listed_values_of_a_spline_that_misses_a_jump_gets_a_caution(self):
        fit = ost.fit_linear("y ~ smooth(x)", simulated(lambda x: 6.0 * (x > 1.05), n=400))
        assert "misses the data" in " ".join(fit.test("increasing(x[0.5, 2])").cautions)
        assert "may be off by more than their intervals allow" in fit.test("increasing(x)").apa()

    def test_a_group_without_rows_in_a_stretch_gets_a_caution(self):
        data = simulated().assign(x=lambda table: table.x + 0.8 * (table.g == "m"))
        assert kinds(ost.fit_linear("y ~ smooth(x) * g", data)) == ["extrapolation"]
        assert not ost.fit_linear("y ~ smooth(x) + g", data).cautions

    def test_imputations_that_differ_in_the_covariate_take_listed_values(self):
        data = simulated()
        fit = ost.pool([ost.fit_linear("y ~ smooth(x)", data.assign(x=data.x + shift)) for shift in (0, 0.02)])
        with pytest.raises(ost.HypothesisError, match="differ in x") as error:
            fit.test("peak(x)")
        advised = re.search(r"x\[.*?]", str(error.value))[0]
        assert fit.test(f"peak({advised})").verdict == "established"

    def test_implied_comparisons_of_slopes_are_not_said_to_follow_from_others(self):
        data = simulated(lambda x: 4 * np.maximum(0.4 - x, 0) + 4 * np.maximum(x - 2.6, 0) - (x - 1.5) ** 2 / 8, n=1500)
        result = ost.fit_linear("y ~ smooth(x)", data).test("convex(x)")
        shown = result.comparisons.query("status == 'shown'")
        assert result.verdict == "supported"
        assert len(shown) > shown.written.sum()
        assert "from these" not in result.apa()


def test_a_peak_over_listed_numbers_keeps_their_order():
    data = pd.DataFrame({"x": [5, 7, 9] * 20}).assign(y=lambda table: (table.x == 7) * 3 + np.sin(range(60)))
    table = ost.fit_linear("y ~ C(x)", data).test("peak(x[7, 5, 9])").table
    assert list(dict.fromkeys(table.x)) == ["7", "5", "9"]


def test_no_whole_number_stands_in_two_stretches():
    data = simulated().assign(x=lambda table: 2000 + 5 * table.x)
    ends = [end for label in stretches(ost.fit_linear("y ~ smooth(x)", data)).x for end in label.split(" to ")]
    assert not any(end.isdigit() and ends.count(end) > 1 for end in ends)
