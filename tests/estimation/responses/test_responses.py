"""Each response family against SciPy's distributions, and its derivatives against numerical ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from orderstat.estimation.responses import RESPONSES, Survival
from orderstat.estimation.responses.base import OutcomeColumn
from orderstat.estimation.responses.intervals import Intervals
from tests.helpers import numerical_jacobian

RNG = np.random.default_rng(0)
X = RNG.uniform(0.2, 1, (30, 2))
BETA = np.array([0.6, 0.3])
WEIGHTS = RNG.uniform(0.5, 2, 30)
COUNTS = RNG.integers(0, 6, 30) * 1.0


def _binomial(mean):
    return lambda y, eta: stats.binom.logpmf(y, 5, mean(eta)) - np.log(special.comb(5, y))


def _ordinal(cdf):
    thresholds = np.array([-np.inf, -1, 0.2, 0.5, 1, 2.5, np.inf])
    return lambda y, eta: np.log(cdf(thresholds[y.astype(int) + 1] - eta) - cdf(thresholds[y.astype(int)] - eta))


# The outcome's columns, the sign of the predictor, the ancillary parameters, and the log-density.
FAMILIES = {
    ("binomial", "logit"): ([COUNTS, 5 - COUNTS], 1, [], _binomial(special.expit)),
    ("binomial", "probit"): ([COUNTS, 5 - COUNTS], 1, [], _binomial(special.ndtr)),
    ("binomial", "cloglog"): ([COUNTS, 5 - COUNTS], 1, [], _binomial(lambda eta: 1 - np.exp(-np.exp(eta)))),
    ("binomial", "log"): ([COUNTS, 5 - COUNTS], -1, [], _binomial(np.exp)),
    ("poisson", "log"): ([COUNTS], 1, [], lambda y, eta: stats.poisson.logpmf(y, np.exp(eta))),
    ("negative-binomial", "log"): ([COUNTS], 1, [0.5], lambda y, eta: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(eta)))),
    ("gamma", "log"): ([COUNTS + 1], 1, [np.log(3)], lambda y, eta: stats.gamma.logpdf(y, 3, scale=np.exp(eta) / 3)),
    ("gamma", "inverse"): ([COUNTS + 1], 1, [np.log(50)], lambda y, eta: stats.gamma.logpdf(y, 50, scale=1 / eta / 50)),
    ("ordinal", "logit"): ([COUNTS], 1, [-1, 0.2, 0.5, 1, 2.5], _ordinal(special.expit)),
    ("ordinal", "probit"): ([COUNTS], 1, [-1, 0.2, 0.5, 1, 2.5], _ordinal(special.ndtr)),
}


def response_of(name, link):
    columns, sign, ancillary, _ = FAMILIES[name, link]
    return (
        RESPONSES[name].of([OutcomeColumn("y", values) for values in columns], link),
        sign * BETA,
        np.array([ancillary]),
    )


def test_every_family_and_link_is_here():
    assert set(FAMILIES) == {(name, link) for name in RESPONSES if name != "gaussian" for link in RESPONSES[name].links}


@pytest.mark.parametrize(("name", "link"), FAMILIES)
def test_the_likelihood_is_scipys_and_its_derivatives_are_the_numerical_ones(name, link):
    response, beta, ancillary = response_of(name, link)
    has_thresholds = name == "ordinal"

    def at(theta):
        others = theta[None, 2:] if has_thresholds else ancillary
        return response.derivatives(X, (X @ theta[:2])[None], others, WEIGHTS, second=True)

    theta = np.append(beta, ancillary if has_thresholds else [])
    found = at(theta)
    columns, _, _, log_density = FAMILIES[name, link]
    assert found.value[0] == pytest.approx(WEIGHTS @ log_density(columns[0], X @ beta), rel=1e-12)
    np.testing.assert_allclose(found.gradient, numerical_jacobian(lambda theta: at(theta).value, theta), rtol=1e-6)
    slopes = numerical_jacobian(lambda theta: at(theta).gradient[0], theta)
    np.testing.assert_allclose(found.information[0], -slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("name", "link"), FAMILIES)
def test_drawn_scores_have_the_mean_0_and_the_working_weights_as_variances(name, link):
    response, beta, ancillary = response_of(name, link)
    many = response.select(np.zeros(1, dtype=int))
    rows = np.tile(np.arange(30), 1000)  # so that every category is drawn
    many = replace(many, y=many.y[:, rows], **({"sizes": many.sizes[rows]} if name == "binomial" else {}))
    predictor = (X @ beta)[None, rows]
    scores, variances = many.draw(predictor, ancillary, 1, np.random.default_rng(1)).working(predictor, ancillary)
    standard = scores / np.sqrt(variances)
    assert (standard.mean(), standard.var()) == pytest.approx((0, 1), abs=0.03)


def test_a_drawn_outcome_that_lacks_a_category_has_the_likelihood_of_the_others():
    whole = response_of("ordinal", "logit")[0]
    fewer = RESPONSES["ordinal"].of([OutcomeColumn("y", np.minimum(COUNTS, 4))], "logit")
    thresholds = np.array([[-1, 0.2, 0.5, 1, 0]])
    spare = replace(whole, y=fewer.y).derivatives(X, (X @ BETA)[None], thresholds, WEIGHTS, second=True)
    plain = fewer.derivatives(X, (X @ BETA)[None], thresholds[:, :-1], WEIGHTS, second=True)
    np.testing.assert_allclose(spare.value, plain.value)
    np.testing.assert_allclose(spare.information[0], np.pad(plain.information[0], (0, 1)) + np.diag([0] * 6 + [1]))


def test_sums_over_intervals_keep_a_small_risk_beside_vast_ones():
    rng = np.random.default_rng(0)
    first, last = rng.integers(64, size=(2, 200))
    covers = (first[:, None] <= np.arange(64)) & (np.arange(64) <= last[:, None])
    of_rows, of_slots = 10.0 ** (-3.0 * last), 10.0 ** (-3.0 * np.arange(64))
    intervals = Intervals(first, last, 64, 1)
    np.testing.assert_allclose(intervals.by_slot(1 / of_rows[::-1]), 1 / of_rows[::-1] @ covers, rtol=1e-13)
    np.testing.assert_allclose(intervals.by_slot(of_rows), of_rows @ covers, rtol=1e-13)
    np.testing.assert_allclose(intervals.by_row(of_slots), covers @ of_slots, rtol=1e-13)


def test_the_partial_likelihood_is_efrons_with_late_entry_and_strata():
    rng = np.random.default_rng(0)
    start = rng.integers(3, size=30) * 1.0
    stop, died, strata = start + rng.integers(1, 4, 30), rng.random(30) < 0.7, rng.integers(2, size=30)

    def by_definition(beta):
        risk = np.exp(X @ beta)
        total = np.log(risk[died]).sum()
        for stratum, time in set(zip(strata[died], stop[died], strict=True)):
            tied = died & (stop == time) & (strata == stratum)
            at_risk = (start < time) & (time <= stop) & (strata == stratum)
            total -= np.log(risk[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risk[tied].sum()).sum()
        return total

    response = Survival.of([OutcomeColumn("", column) for column in (start, stop, died * 1.0)], "log", strata)
    found = response.derivatives(X, (X @ BETA)[None], None, None, second=True)
    assert found.value[0] == pytest.approx(by_definition(BETA))
    hessian = numerical_jacobian(lambda beta: numerical_jacobian(by_definition, beta, 1e-3), BETA, 1e-3)
    np.testing.assert_allclose(found.gradient[0], numerical_jacobian(by_definition, BETA), rtol=1e-6)
    np.testing.assert_allclose(found.information[0], -hessian, rtol=1e-4)
