import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost
from orderstat.inference.testing.comparisons import familywise
from tests.helpers import MODEL, study, unit, within
from tests.inference.test_combinations import MODELS, fitted


def test_treatments_against_a_control_are_dunnetts_test(data):
    samples = [data.y[data.x == level] for level in range(3)]
    expected = stats.dunnett(*samples[1:], control=samples[0], alternative="greater", rng=0)
    found = ost.fit_linear("y ~ g", data).bounds("(b, c) > a")
    np.testing.assert_allclose(found.pvalue, expected.pvalue, atol=1e-3)
    np.testing.assert_allclose(found.lower, expected.confidence_interval().low, atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_one_inequality_gives_its_one_sided_test_and_a_bound_that_inverts_it(model):
    fit, definitions = fitted(model)
    row = fit.bounds(f"{definitions}; P > -1.2", level=0.9).iloc[0]
    assert [row.pvalue, row.stepdown] == pytest.approx([fit.test(f"{definitions}; P > -1.2").pvalue] * 2)
    assert fit.test(f"{definitions}; P > -1.2 + {row.lower:.17g}").pvalue == pytest.approx(0.1, abs=1e-4)


def test_the_bound_of_a_ratio_is_fiellers():
    row = unit(a=10, b=5).bounds("a/b > 0").iloc[0]
    assert (10 - 5 * row.lower) / np.sqrt(1 + row.lower**2) == pytest.approx(stats.norm.isf(0.05), abs=1e-4)
    assert unit(a=10, b=1).bounds("a/b < 20").lower.item() == -np.inf


@pytest.mark.parametrize(
    ("hypothesis", "implied"),
    [
        ("a < b < c", ["a < c"]),
        ("c > b; b > a; a > 0", ["c > a", "b > 0", "c > 0"]),
        ("a < b = c < d", ["a < c", "b < d", "a < d"]),
        ("a < (b, c) < d", ["a < d"]),
        ("a < 1; b > 2", ["a < 2", "1 < b", "a < b"]),
        ("-1 < a < 1", []),
        ("abs(a - b) < 1; 1 < c", []),
    ],
)
def test_what_an_order_implies(hypothesis, implied):
    fit = unit(a=0, b=1, c=3, d=4)
    written = fit.bounds(hypothesis).index.tolist()
    assert sorted(fit.bounds(hypothesis, implied=True).index[len(written) :]) == sorted(implied)


def test_bounds_need_an_inequality_and_a_bounded_family():
    with pytest.raises(ost.HypothesisError, match="has none"):
        unit(a=0, b=1).bounds("a = b")
    names = [f"m{index}" for index in range(50)]
    with pytest.raises(ost.HypothesisError, match="Leave implied out"):
        unit(**dict.fromkeys(names, 0)).bounds(" < ".join(names), implied=True)


def test_a_test_works_out_its_comparisons_only_when_asked(data, monkeypatch):
    calls, original = [], familywise.max_t
    monkeypatch.setattr(familywise, "max_t", lambda *arguments: calls.append(1) or original(*arguments))
    fit = ost.fit_effects(data, **{**MODEL, "outcome": "binary"}, family="binomial")
    result = pickle.loads(pickle.dumps(fit.test("AE20 > AE10 > 0")))
    assert result.verdict == "inconclusive"  # the treatments' true effects are small, and in the other order
    assert not calls
    assert result.comparisons.pvalue.tolist() == pytest.approx(
        fit.bounds("AE20 > AE10 > 0", implied=True).stepdown.tolist()
    )


def test_comparisons_are_shown_open_or_reversed():
    result = unit(a=0, b=9, c=4, d=5).test("a < b < c < d")
    statuses = {
        "a < b": "shown",
        "b < c": "reversed",
        "c < d": "open",
        "a < c": "shown",
        "b < d": "open",
        "a < d": "shown",
    }
    assert result.comparisons.status.to_dict() == statuses
    assert set(unit(a=0, b=2.5, c=5).test("a < b < c").comparisons.status) == {"shown"}  # established
    assert unit(a=0, b=1).test("a = b").comparisons.empty


def doses(means, sizes=(30, 10, 20, 15)):
    level = np.repeat(np.arange(4), sizes)
    noise = pd.Series(np.random.default_rng(0).normal(size=len(level)))
    y = np.array(means)[level] + noise - noise.groupby(level).transform("mean")
    return pd.DataFrame({"dose": pd.Categorical.from_codes(level, ["none", "low", "mid", "high"]), "y": y})


def test_williams_contrasts_pool_the_highest_doses_by_their_sizes():
    data = doses([0, 0.1, 0.7, 0.9])
    trend = ost.fit_linear("y ~ dose", data).trend("none < low < mid < high")
    contrasts = [[-1, 0, 0, 1], [-1, 0, 20 / 35, 15 / 35], [-1, 10 / 45, 20 / 45, 15 / 45]]
    expected = ost.fit_linear("y ~ 0 + dose", data).bounds(ost.Constraints(contrasts))
    np.testing.assert_allclose(trend.contrasts, expected, atol=1e-3)
    assert (trend.lowest_dose, trend.doses.shown.tolist()) == ("mid", [True, True, False])
    assert "from mid on" in " ".join(repr(trend).split())
    effects = ost.fit_effects(data, outcome="y", treatment="dose").trend("AE30 > AE20 > AE10 > 0")
    falling = ost.fit_linear("-y ~ dose", data).trend("high < mid < low < none", control="none")
    assert [effects.pvalue, falling.pvalue] == pytest.approx([trend.pvalue] * 2)
    assert (effects.lowest_dose, falling.lowest_dose) == ("AE20", "mid")


def test_no_dose_counts_below_one_that_fails_and_a_trend_is_one_chain():
    assert ost.fit_linear("y ~ dose", doses([0, 1.2, -0.5, -0.5])).trend("none < low < mid < high").lowest_dose is None
    with pytest.raises(ost.HypothesisError, match="one chain"):
        unit(a=0, b=1, c=2).trend("a < (b, c)")


def test_the_conditional_type_b_counts_only_the_binding_steps():
    fit = ost.from_estimates({"a": 0, "b": 9, "c": 6, "d": 20, "e": 17, "f": 40}, np.eye(6), df=20)
    plain, conditional = (
        fit.test("a < b < c < d < e < f", type_b=kind) for kind in ("least-favourable", "conditional")
    )
    assert conditional.type_b.statistic == plain.type_b.statistic == pytest.approx(9)
    assert (conditional.type_b.df1, conditional.type_b.pvalue) == (2, pytest.approx(stats.f.sf(4.5, 2, 20)))
    assert conditional.type_a == plain.type_a
    assert fit.test("a < b", type_b="conditional").type_b.pvalue == 1
    with pytest.raises(ost.DataError, match="no null simulation"):
        fit.test("a < b", type_b="conditional", method="null-simulation")


@pytest.mark.parametrize("hypothesis", ["c > b", "c > a; c > b"])
def test_given_equalities_merge_groups_but_keep_the_variance(data, hypothesis):
    data = data.assign(y=data.y - data.groupby("x").y.transform("mean") + np.array([0, 0.1, 0.3])[data.x])
    full = smf.ols("y ~ g", data).fit()
    difference = data.y[data.x == 2].mean() - data.y[data.x < 2].mean()
    t = difference / np.sqrt(full.scale * (1 / (data.x == 2).sum() + 1 / (data.x < 2).sum()))
    fit = ost.fit_linear("y ~ 0 + g", data)
    result = fit.test(hypothesis, given="a = b")
    assert [result.pvalue, result.type_c.pvalue] == pytest.approx([stats.t.sf(t, full.df_resid)] * 2)
    assert (result.type_b.statistic, result.restricted.params["g[a]"]) == (0, pytest.approx(data.y[data.x < 2].mean()))
    assert ", given that a = b. " in result.apa()
    assert within(fit.test(hypothesis, given="a = b", method="null-simulation", rng=1).pvalue, result.pvalue, 9999)
    merged, flat = (smf.ols(formula, data).fit().llf for formula in ("y ~ I(x == 2)", "y ~ 1"))
    assert fit.test(hypothesis, given="a = b", statistic="lr").statistic == pytest.approx(2 * (merged - flat))


def test_given_holds_its_level_with_few_clusters():
    rng, rejected = np.random.default_rng(0), []
    data = {"time": np.tile(list("abcd"), 7), "person": np.repeat(np.arange(7), 4)}
    with pytest.warns(ost.OrderstatWarning, match="contradict what is given"):
        for _ in range(500):
            fit = ost.fit_linear("y ~ time", {**data, "y": rng.normal(size=28)}, cluster="person")
            rejected.append(fit.test("d > c", given="a = b = c").pvalue <= 0.1)
    assert within(np.mean(rejected), 0.1, 500)


@pytest.mark.parametrize(
    ("given", "message"), [("a < b", "equalities only"), ("b = c", "already decides"), ("a = c", "already decides")]
)
def test_given_refuses_what_it_cannot_mean(given, message):
    with pytest.raises(ost.HypothesisError, match=message):
        unit(a=0, b=0, c=1).test("a < b < c", given=given)


def test_errors_given_the_binding_clauses_are_those_of_the_merged_groups():
    data = study()
    restricted = ost.fit_linear("y ~ 0 + g", data).restrict("a < b < c")
    sizes = np.array([(data.x == 0).sum(), (data.x > 0).sum(), (data.x > 0).sum()])
    assert restricted.active == ("b < c",)
    np.testing.assert_allclose(restricted.se_given_binding, np.sqrt(smf.ols("y ~ g", data).fit().scale / sizes))
    assert restricted.estimate("c - b").se_given_binding.item() == 0
    assert "se given binding" in repr(restricted)


def test_the_sentences_carry_every_caveat():
    with pytest.warns(ost.OrderstatWarning, match="contradict what is given"):
        result = unit(a=0, b=3, c=-9).test("a < b", given="c = 0")
    assert "contradicted the assumption that c = 0 (p < .001)" in result.apa()
    assert "although the joint type B test did not reject" in unit(a=-2.3, b=9, c=9, d=9).test("(a, b, c, d) > 0").apa()
    mixed = unit(a=0, b=5, c=0, d=4).test("a < b; c = d", type_b="conditional").apa()
    assert (
        "conditional χ̄²(1 binding)" in mixed
        and "rejected that d is the same as c (two-sided unadjusted p = .005)" in mixed
    )
    assert "whatever their adjusted p-values" in " ".join(repr(unit(a=1.8, b=1.8).test("(a, b) > 0")).split())
    assert "not shown to lie above that for a" in repr(unit(a=0, b=-6, c=-8).trend("a < b < c"))
    assert "lies below that for a from b on" in unit(a=0, b=-6, c=-8).trend("a > b > c").details()
