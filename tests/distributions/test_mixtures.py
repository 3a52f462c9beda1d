import numpy as np
import pytest
from scipy import integrate, stats

import orderstat as ost
from orderstat.distributions.polytope import log_probability

WEIGHTS = [0.2, 0.4, 0.3, 0.1]
BOTH = [ost.ChiBarSquare(WEIGHTS), ost.FBar(WEIGHTS, 12)]


def test_one_inequality_is_the_one_sided_test():
    assert ost.ChiBarSquare([0.5, 0.5]).sf(400) == pytest.approx(stats.norm.sf(20), rel=1e-12, abs=0)
    assert ost.FBar([0.5, 0.5], 7).isf(0.05) == pytest.approx(stats.t.isf(0.05, 7) ** 2)


@pytest.mark.parametrize("mixture", BOTH)
def test_functions_are_consistent(mixture):
    x = np.array([[0.01, 1], [7, 30]])
    np.testing.assert_allclose(mixture.sf(x) + mixture.cdf(x), 1)
    np.testing.assert_allclose(mixture.isf(mixture.sf(x)), x)
    np.testing.assert_allclose(mixture.ppf(mixture.cdf(x)), x, rtol=1e-6)
    assert (mixture.sf(0), mixture.cdf(0), mixture.ppf(0.1), mixture.isf(0)) == (1, pytest.approx(0.2), 0, np.inf)
    assert (mixture.rvs(50_000, rng=1) >= 3).mean() == pytest.approx(mixture.sf(3), abs=0.007)


@pytest.mark.parametrize("degrees", [1, 2, 5, 8])
@pytest.mark.parametrize("df", [np.inf, 900, 1e6])
def test_log_tail_is_right_where_the_tail_underflows(degrees, df):
    weights, t = np.eye(degrees + 1)[degrees], 9000
    law = stats.chi2(degrees) if np.isinf(df) else stats.f(degrees, df, scale=degrees)
    rest = integrate.quad(lambda u: np.exp(law.logpdf(t + u) - law.logpdf(t)), 0, np.inf)[0]
    mixture = ost.ChiBarSquare(weights) if np.isinf(df) else ost.FBar(weights, df)
    assert mixture.sf(t) == 0
    assert mixture.logsf(t) == pytest.approx(law.logpdf(t) + np.log(rest), abs=1e-6)


@pytest.mark.parametrize("weights", [[0.5, 0.6], [-0.1, 1.1], [], [[1]], [np.nan, 1], "ab"])
def test_weights_must_be_a_distribution(weights):
    with pytest.raises(ost.DataError, match="weights"):
        ost.ChiBarSquare(weights)


def test_polytope_probabilities_match_closed_forms():
    rng = np.random.default_rng(0)
    assert np.exp(log_probability(np.diff(np.eye(5), axis=0), np.zeros(4), rng)[0]) == pytest.approx(1 / 120, rel=1e-3)
    assert log_probability(np.eye(2), np.array([-50.0, -60]), rng)[0] == pytest.approx(stats.norm.logsf([50, 60]).sum())
    between = log_probability(np.array([[1.0], [-1]]), np.array([-1.0, 2]), rng)[0]
    assert np.exp(between) == pytest.approx(stats.norm.cdf(2) - stats.norm.cdf(1))
