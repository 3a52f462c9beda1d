"""The mixed deviances against dense linear algebra and numerical integration. All data are simulated."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import orderstat as ost
from orderstat.estimation.mixed import design as random_design
from orderstat.estimation.mixed.design import Precision, RandomDesign, Term
from tests.helpers import numerical_jacobian


def groupings(kind, rng):
    row = np.arange(1400)
    if kind == "nested":  # many small sets of linked effects
        return row // 2, row // 4, row // 8
    return rng.integers(200 if kind == "dense" else 700, size=1400), row % 40, row % 7


@pytest.mark.parametrize("kind", ["dense", "sparse", "nested"])
def test_the_precision_is_that_of_dense_algebra(kind, monkeypatch):
    monkeypatch.setattr(random_design, "_CHUNK", 20_000)
    rng = np.random.default_rng(0)
    main, second, third = groupings(kind, rng)
    slope = np.column_stack([np.ones(1400), rng.normal(size=1400)])
    design = RandomDesign(
        [Term.of(third, slope, False), Term.of(main, slope, True), Term.of(second, slope[:, :1], True)]
    )
    components, weights = rng.normal(size=6), rng.uniform(0.5, 2, 1400)
    precision = Precision(design, components, weights)
    z = precision.z.toarray()
    dense = np.eye(z.shape[1]) + z.T @ (z * weights[:, None])
    solved = np.linalg.solve(dense, z.T)

    assert precision.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(precision.solve(z.T[:, :3]), solved[:, :3], atol=1e-10)
    np.testing.assert_allclose(precision.predictor_variances, (z * solved.T).sum(axis=1))
    slopes = numerical_jacobian(lambda moved: Precision(design, moved, weights).log_determinant, components)
    np.testing.assert_allclose(precision.log_determinant_slopes, slopes, rtol=1e-6)


def test_with_large_counts_laplaces_estimates_are_those_of_the_exact_integral():
    rng = np.random.default_rng(1)
    unit, x = np.repeat(np.arange(10), 3), np.tile([-1.0, 0, 1], 10)
    y = rng.poisson(np.exp(6 + 0.2 * x + rng.normal(0, 3, 10)[unit]))

    def loss(parameters):
        mean, slope, sd = parameters
        total = 0
        for counts in y.reshape(10, 3):
            levels = np.log(counts.mean()) + np.linspace(-8, 8, 201) / np.sqrt(counts.sum())
            loglik = stats.poisson.logpmf(counts, np.exp(levels[:, None] + slope * x[:3])).sum(axis=1)
            total -= np.log(integrate.trapezoid(np.exp(loglik) * stats.norm.pdf(levels, mean, sd), levels))
        return total

    exact = optimize.minimize(loss, [6, 0.2, 3], method="Nelder-Mead", options={"xatol": 1e-4}).x
    fit = ost.fit_regression("y ~ x + (1 | id)", {"y": y, "x": x, "id": unit}, family="poisson")
    assert [*fit.params, fit.to_dict()["model"]["components"][0]["sd"]] == pytest.approx(exact, abs=5e-3)


def test_a_multilevel_meta_regression_is_generalized_least_squares_at_the_reml_variances():
    rng = np.random.default_rng(0)
    study, x, variances = np.arange(36) // 3, rng.normal(size=36), rng.uniform(0.02, 0.2, 36)
    y = rng.normal(0.2 * x + rng.normal(0, 0.5, 12)[study], np.sqrt(variances + 0.1))
    design = np.column_stack([np.ones(36), x])
    contrasts = np.linalg.svd(design)[0][:, 2:]

    def cov(sds):
        return np.diag(variances + sds[1] ** 2) + sds[0] ** 2 * (study[:, None] == study)

    def loss(sds):
        return -stats.multivariate_normal(cov=contrasts.T @ cov(sds) @ contrasts).logpdf(y @ contrasts)

    sds = optimize.minimize(loss, [0.5, 0.3]).x
    of_estimates = np.linalg.inv(design.T @ np.linalg.solve(cov(sds), design))
    fit = ost.fit_regression(
        "y ~ x + (1 | study)", {"y": y, "x": x, "study": study, "v": variances}, sampling_variance="v"
    )
    np.testing.assert_allclose([row["sd"] for row in fit.to_dict()["model"]["components"]], sds, rtol=1e-4)
    np.testing.assert_allclose(fit.params, of_estimates @ design.T @ np.linalg.solve(cov(sds), y), rtol=1e-4)
    np.testing.assert_allclose(fit.cov, of_estimates, rtol=1e-3)
