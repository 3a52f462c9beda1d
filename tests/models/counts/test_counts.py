import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.stats import proportion

import orderstat as ost

pytestmark = pytest.mark.filterwarnings("ignore:The smallest group")


def counts(events, trials):
    return ost.from_counts(dict(zip("abcdef", events, strict=False)), dict(zip("abcdef", trials, strict=False)))


@pytest.mark.parametrize("seed", range(25))
def test_an_order_is_bartholomews_test_also_at_0_and_100_percent(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 30, 4) * rng.choice([1, 1, 1000])
    x = rng.binomial(n, rng.choice([0, 0.02, 0.3, 0.6, 1], 4))
    isotonic = optimize.isotonic_regression(x / n, weights=n).x
    overall = x.sum() / n.sum()
    fit = counts(x, n)
    np.testing.assert_allclose(fit.restrict("a < b < c < d").params, isotonic, atol=1e-6)
    at_peak, restricted, flat = (stats.binom.logpmf(x, n, p).sum() for p in (x / n, isotonic, overall))
    ratio = fit.test("a < b < c < d", statistic="lr")
    expected = (2 * (restricted - flat), 2 * (at_peak - restricted))
    assert (ratio.statistic, ratio.type_b.statistic) == pytest.approx(expected, rel=1e-5, abs=1e-5)
    score = fit.test("a < b < c < d")
    pearson = n @ (isotonic - overall) ** 2 / max(overall * (1 - overall), 1e-300)
    assert score.statistic == pytest.approx(pearson, rel=1e-5, abs=1e-5)
    steps = np.diff(np.eye(4), axis=0)
    np.testing.assert_allclose(score.weights.values, ost.chibar_weights(steps / n @ steps.T).values, atol=1e-9)
    assert "proportion" in score.to_html()


def test_intervals_are_wilsons_and_newcombes():
    table = counts([0, 7, 12], [20, 25, 12]).estimate("a", "c", "b - a")
    assert table.estimate.tolist()[:2] == [0, 1]
    wilson = np.transpose(proportion.proportion_confint([0, 12], [20, 12], method="wilson"))
    newcombe = proportion.confint_proportions_2indep(7, 25, 0, 20, method="newcomb")
    np.testing.assert_allclose(table[["lower", "upper"]], [*wilson, newcombe], atol=1e-9)


@pytest.mark.parametrize("events", [(3, 7), (0, 4), (0, 0), (30, 0), (28, 40)])
def test_a_margin_is_farrington_and_mannings_test(events):
    fit = counts(events, [30, 40])
    loss = lambda p: -stats.binom.logpmf(events, [30, 40], [p, p + 0.15]).sum()  # noqa: E731
    p = optimize.minimize_scalar(loss, bounds=(0, 0.85), options={"xatol": 1e-12}).x + np.array([0, 0.15])
    x, n = np.array(events), np.array([30, 40])
    pearson = np.sum((x - n * p) ** 2 / (n * p * (1 - p)))
    assert abs(fit.test("b - a < 0.15").type_c.statistic) == pytest.approx(np.sqrt(pearson), rel=1e-3)
    if events != (30, 0):  # there the margin is already the smallest possible
        lower = fit.bounds("b > a").lower.item()
        assert fit.test(f"b - a > {lower}").type_c.pvalue == pytest.approx(0.05, abs=2e-3)


def test_a_constant_a_ratio_and_comparisons():
    fit = counts([3, 12], [30, 40])
    assert fit.test("b > 0.2").type_c.statistic == pytest.approx(0.1 / np.sqrt(0.16 / 40))
    ratio = proportion.test_proportions_2indep(12, 40, 3, 30, 1.5, "score", "ratio", correction=False).statistic
    assert fit.test("b > 1.5 * a").type_c.statistic == pytest.approx(ratio, rel=1e-5)
    assert fit.test("b / a > 1.5").type_c.statistic == pytest.approx(ratio, rel=1e-5)
    for criterion in ("gorica", "goric", "bf"):
        assert fit.compare(["a < b", "a > b"], criterion=criterion).best == "H1"
    with pytest.raises(ost.HypothesisError, match="between 0 and 1"):
        fit.test("b > a > 0")


@pytest.mark.parametrize(
    ("events", "trials", "message"),
    [
        ({"a": 5}, {"a": 4}, "from 0 to 4"),
        ({"a": 0.25}, {"a": 4}, "whole number"),
        ({"a": 0}, {"a": 0}, "The trials of 'a'"),
        ({"a": 1}, {"b": 4}, "same labels"),
        ([1, 2], [3, 4], "must map"),
    ],
)
def test_bad_counts_are_named(events, trials, message):
    with pytest.raises(ost.DataError, match=message):
        ost.from_counts(events, trials)


def test_margins_and_ratios_at_the_edge_get_no_false_certainty():
    fit = counts([0, 0], [10, 12])
    assert fit.test("b - a < 0.1").classical.pvalue == pytest.approx(stats.chi2.sf(12 * 0.1 / 0.9, 1), rel=1e-4)
    upper = fit.estimate("b - a").upper.item()
    assert fit.estimate(f"b - a - {upper}").pvalue.item() == pytest.approx(0.05)
    with pytest.raises(ost.DataError, match="strictly between 0 and 1"):
        fit.compare("b - a < 0.1", criterion="bf")
    rare = counts([50, 0], [100, 100])
    lower = rare.bounds("b / a < 1").lower.item()
    assert rare.test(f"b / a < {1 - lower}").type_c.pvalue == pytest.approx(0.05, abs=2e-3)
    assert np.isnan(rare.estimate("b / a").upper.item())
