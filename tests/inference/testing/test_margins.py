"""Claims of every step, and margins. All data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner
from scipy import stats

import orderstat as ost
from orderstat.cli import main
from tests.helpers import unit


@pytest.fixture(scope="module")
def doses():
    rng = np.random.default_rng(3)
    dose = np.repeat([0, 1, 2], [8, 12, 10])
    return pd.DataFrame({"dose": dose, "sex": ["f", "m"] * 15, "y": 1.5 * dose + rng.normal(size=30)})


def one_sided_steps(data, sign, margin):
    """The p-values of the two steps, from statsmodels' t ratios."""
    fitted = smf.ols("y ~ 0 + C(dose)", data).fit()
    steps = fitted.t_test((sign * np.diff(np.eye(3), axis=0), [margin, margin]))
    return stats.t.sf(steps.tvalue.ravel(), fitted.df_resid)


@pytest.mark.parametrize(
    ("text", "sign", "margin"),
    [
        ("increasing(dose, margin=0.5)", 1, 0.5),
        ("increasing(dose, margin=-1)", 1, -1),
        ("decreasing(dose, margin=-2.5)", -1, -2.5),
        ("decreasing(dose[2, 1, 0], margin=1/4)", 1, 0.25),
        ("increasing(dose, Fitted[], margin = log(2))", 1, np.log(2)),
        ("increasing(dose, margin=0)", 1, 0),
    ],
)
def test_a_claim_of_every_step_has_the_largest_p_value_of_the_shifted_t_tests(doses, text, sign, margin):
    result = ost.fit_linear("y ~ C(dose)", doses).test(text, claim="every")
    assert result.pvalue == pytest.approx(one_sided_steps(doses, sign, margin).max(), rel=1e-9)
    assert result.to_dict()["main"] == "type_c"


def test_a_margin_holds_within_each_group(doses):
    fit = ost.fit_linear("y ~ C(dose) * sex", doses)
    table = fit.test("increasing(dose, margin=0.3) for each sex").table
    np.testing.assert_allclose(table.step, doses.groupby(["sex", "dose"]).y.mean().groupby("sex").diff())
    assert table.margin.dropna().tolist() == pytest.approx([0.3] * 4)


def test_a_margin_is_not_taken_for_a_label():
    fit = ost.from_counts({"0": 10, "1": 20, "0.1": 30}, {"0": 50, "1": 50, "0.1": 50})
    assert fit.test("increasing(group, margin=0.1)").cautions == ()


def test_a_claim_of_every_step_is_never_supported_and_needs_no_type_a():
    one_clear_step = unit(a=0, b=0, c=9)
    assert one_clear_step.test("a < b < c").verdict == "supported"
    assert one_clear_step.test("a < b < c", claim="every").verdict == "inconclusive"
    both_just_significant = ost.from_estimates({"a": 1.7, "b": 1.7}, [[1, 0.8], [0.8, 1]])
    assert both_just_significant.test("(a, b) > 0", claim="every").verdict == "established"
    assert unit(a=0, b=-9).test("a < b", claim="every").verdict == "contradicted"


def said(result):
    return " ".join(str(result).split())


def test_the_screen_says_when_types_a_and_c_disagree():
    result = ost.from_estimates({"a": 1.7, "b": 1.7}, [[1, 0.8], [0.8, 1]]).test("(a, b) > 0")
    assert result.verdict == "inconclusive"
    assert "Each step is significant on its own (type C, p = .045), but the joint test (type A) is not" in said(result)
    result = unit(a=0, b=9, c=8).test("a < b; c > b - 1")
    assert "passes its margin, but not every step is significant" in said(result)
    assert "claim='every'" in said(result)


def test_the_screen_points_from_an_equality_to_a_range_that_works():
    fit = unit(a=0, b=0.1, c=5)
    advice = said(fit.test("a = c - b - 5")).partition("An equality cannot be established.")[2]
    assert "abs(a - (c - b - 5)) < 0.5." in advice
    assert fit.test("abs(a - (c - b - 5)) < 0.5").type_c is not None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("`0` = `1` < `2`", {"claim": "every"}, "cannot establish an equality"),
        ("concave(dose, margin=1)", {}, "belongs to increasing or decreasing"),
        ("increasing(dose, margin=f)", {}, "A margin is a number"),
        ("increasing(dose, margin=1/0)", {}, "A margin is a number"),
        ("increasing(dose, margin=1, Fitted[])", {}, "A margin comes last"),
        ("increasing(dose)", {"claim": "all"}, "is not one of 'some', 'every'"),
    ],
)
def test_what_cannot_be_meant_is_refused(doses, text, options, message):
    with pytest.raises(ost.OrderstatError, match=message):
        ost.fit_linear("y ~ C(dose) + sex", doses).test(text, **options)


@pytest.mark.parametrize(("sign", "shape"), [(1, "increasing"), (-1, "decreasing")])
def test_a_trend_with_a_margin_is_the_trend_against_a_shifted_control(doses, sign, shape):
    data = doses.assign(y=sign * doses.y)
    found = ost.fit_linear("y ~ C(dose)", data).trend(f"{shape}(dose)", margin=1.2)
    shifted = data.assign(y=data.y + sign * 1.2 * (data.dose == 0))
    expected = ost.fit_linear("y ~ C(dose)", shifted).trend(f"{shape}(dose)")
    assert found.doses.pvalue.tolist() == pytest.approx(expected.doses.pvalue.tolist())
    assert found.doses.shown.tolist() == [True, False]
    assert found.table.margin.dropna().tolist() == pytest.approx([sign * 1.2] * 2)
    assert f"more than 1.2 {'above' if sign > 0 else 'below'} that for dose 0" in found.apa()


PLAN = """format = 1
correction = "holm"
data = { file = "doses.csv" }
model = { formula = "y ~ C(dose)" }
tests = [
    { hypothesis = "increasing(dose, margin=-0.2)", claim = "every" },
    { hypothesis = "increasing(dose, margin=1.4)", claim = "every" },
]
trends = [{ hypothesis = "increasing(dose)", margin = 1.2 }]
"""


def test_plans_and_flags_take_claims_and_margins(doses, tmp_path):
    doses.to_csv(tmp_path / "doses.csv", index=False)
    (tmp_path / "plan.toml").write_text(PLAN)
    saved = ost.run_plan(tmp_path / "plan.toml").to_dict()
    assert [test["verdict"] for test in saved["tests"]] == ["established", "inconclusive"]
    assert saved["tests"][0]["adjusted"]["type_c"] == pytest.approx(2 * one_sided_steps(doses, 1, -0.2).max())

    def run(command, *flags):
        arguments = [command, str(tmp_path / "doses.csv"), *flags, "--formula", "y ~ C(dose)", "--json"]
        return json.loads(CliRunner().invoke(main, arguments).stdout)

    test = run("test", "increasing(dose, margin=1.4)", "--claim", "every")
    assert test["pvalue"] == pytest.approx(one_sided_steps(doses, 1, 1.4).max())
    assert run("trend", "increasing(dose)", "--margin", "1.2")["pvalue"] == pytest.approx(saved["trends"][0]["pvalue"])


def test_a_plan_that_claims_an_equality_is_refused_without_its_data(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN.replace("increasing(dose, margin=1.4)", "a = b < c"))
    assert (
        "cannot establish an equality"
        in CliRunner().invoke(main, ["run", str(tmp_path / "plan.toml"), "--check"]).stderr
    )


def test_the_power_of_non_inferiority_is_that_of_the_noncentral_t():
    found = ost.power(ost.Population([0, 0.1]), "increasing(x, margin=-0.4)", n=80, claim="every", rng=1)
    expected = stats.nct.sf(stats.t.ppf(0.95, 78), 78, 0.5 / np.sqrt(2 / 40))
    assert found.power == found.type_c == pytest.approx(expected, abs=3 * found.mc_error)


def test_a_sample_size_for_every_step_is_that_of_type_c():
    population = ost.RepeatedPopulation([0, 0.5, 1], correlation=0.5)
    found = ost.sample_size(population, "increasing(time)", claim="every", draws=1000, rng=1)
    assert found.n == ost.sample_size(population, "increasing(time)", test="type_c", draws=1000, rng=1).n
    assert "(type C) at the 5% level to reach 80%" in found.apa()


def test_a_margin_in_percentage_points_is_refused():
    data = {"arm": ["ref", "new"], "cured": [160, 100], "ill": [40, 100]}
    fits = {
        "new > ref - 10": ost.from_counts({"ref": 160, "new": 100}, {"ref": 200, "new": 200}),
        "Response[new] > Response[ref] - 1": ost.fit_regression("cbind(cured, ill) ~ arm", data, family="binomial"),
    }
    for text, fit in fits.items():
        with pytest.raises(ost.HypothesisError, match="write 10 percentage points"):
            fit.test(text, claim="every")


@pytest.mark.parametrize("text", ["-1 < a - b < 0.1", "a-b > -2; a - b < 0.1"])
def test_a_range_may_have_an_end_that_cannot_bind(text):
    fit = ost.from_counts({"a": 100, "b": 104}, {"a": 200, "b": 200})
    assert fit.test(text).pvalue == pytest.approx(fit.test("a - b < 0.1").pvalue)
    with pytest.raises(ost.HypothesisError, match="percentage points"):
        fit.test("-10 < a - b < 10")
