"""Degrees of freedom where several variances are estimated, and simulations that have to respect them."""

import numpy as np
import pytest
from scipy import stats

import orderstat as ost
from tests.helpers import study, within


def shares(parts):
    """Each independent part of a covariance, times the inverse of the whole."""
    return np.array(parts) @ np.linalg.inv(np.sum(parts, axis=0))


def trace(matrices):
    return np.trace(matrices, axis1=-2, axis2=-1)


def test_jackknifed_correlations_of_two_groups_have_krishnamoorthy_and_yus_degrees_of_freedom():
    data = study(60).query("x < 2")

    def jackknife(rows):
        left_out = [np.arctanh(np.corrcoef(np.delete(rows, row, axis=0).T)[0, 1:]) for row in range(len(rows))]
        return (len(rows) - 1) * np.cov(left_out, rowvar=False, ddof=0)

    groups = [group[["y", "z", "v"]].to_numpy() for _, group in data.groupby("g")]
    parts, df = np.array([jackknife(rows) for rows in groups]), np.array([len(rows) - 2 for rows in groups])
    fit = ost.fit_correlations(data, ["y", "z", "v"], by="g", variance="robust")
    welch = parts[:, 0, 0].sum() ** 2 / (parts[:, 0, 0] ** 2 / df).sum()
    assert fit.test("r[y, z, a] < r[y, z, b]").type_a.df == pytest.approx(welch)
    m = shares(parts)
    both = fit.test("r[y, z, a] < r[y, z, b]; r[y, v, a] < r[y, v, b]")
    assert both.type_a.df == pytest.approx(2 * 3 / ((trace(m @ m) + trace(m) ** 2) / df).sum())


@pytest.fixture
def unequal():
    """A fit of three simulated groups, the variances of their means, and the degrees of freedom of those."""
    data = study(45).assign(y=lambda d: d.y * (1 + d.x))
    cells = data.groupby("x").y
    fit = ost.fit_effects(data, outcome="y", treatment="x", variance="by_cell", group_weights="fixed")
    return fit, (cells.var() / cells.size()).to_numpy(), cells.size().to_numpy() - 1


def test_several_rows_with_cell_variances_weigh_each_cells_degrees_of_freedom_by_its_share(unequal):
    fit, variances, df = unequal
    steps = np.diff(np.eye(3), axis=0)
    m = shares([variance * np.outer(column, column) for variance, column in zip(variances, steps.T, strict=True)])
    assert fit.test("AE20 > AE10 > 0").type_a.df == pytest.approx(2 / (trace(m @ m) / df).sum())


def test_given_equal_groups_satterthwaites_formula_applies_to_their_weighted_mean(unequal):
    fit, variances, df = unequal
    terms = np.append(1 / variances[:2] / (1 / variances[:2]).sum(), 1) ** 2 * variances
    (step,) = fit.test("AE20 > 0", given="AE10 = 1").steps
    assert (step.se**2, step.df) == pytest.approx((terms.sum(), terms.sum() ** 2 / (terms**2 / df).sum()))


def imputed(values, cov, **options):
    return ost.pool([ost.from_estimates(dict(zip("abc", row, strict=False)), cov, **options) for row in values])


def test_several_pooled_rows_add_the_variation_between_imputations_to_that_of_one_variance():
    values, cov = np.random.default_rng(0).normal(size=(6, 2)), np.array([[1, 0.4], [0.4, 2]])
    m = shares([cov, (1 + 1 / 6) * np.cov(values.T)])[1]
    observed = (20 + 1) / (20 + 3) * 20 * (1 - trace(m) / 2)  # Barnard and Rubin's, at the rows' mean share
    variation = (trace(m @ m) + trace(m) ** 2) / (6 - 1) + 2 * 2 / observed
    assert imputed(values, cov, df=20).test("a > 0; b > 0").type_a.df == pytest.approx(2 * 3 / variation)


def test_several_pooled_rows_of_a_wishart_covariance_keep_barnard_and_rubins_degrees_of_freedom():
    data = study(21)
    fits = [ost.fit_repeated(data.assign(y=data.y + shift), outcome=["y", "z"]) for shift in (0, 1e-5)]
    assert ost.pool(fits).test("y > 0; z > 0").type_a.df == pytest.approx((20 + 1) / (20 + 3) * 20)


SIMULATION = {"method": "null-simulation", "draws": 20_000, "rng": 1}


@pytest.mark.parametrize(
    ("values", "variance", "df", "t"),
    [([1, 2, 3], 1e-10, None, 2 / np.sqrt(1 + 1 / 3)), (2 + np.linspace(0, 1e-6, 9), 1, 2, 2)],
    ids=["between three imputations", "within imputations on two degrees of freedom"],
)
def test_null_simulation_of_a_pooled_estimate_with_one_source_of_error_is_students_t(values, variance, df, t):
    pooled = imputed(np.reshape(values, (-1, 1)), [[variance]], df=df)
    assert within(pooled.test("a > 0", **SIMULATION).pvalue, stats.t.sf(t, 2), 20_000)


def test_null_simulation_of_rows_that_vary_only_between_imputations_is_hotellings_test():
    values = np.random.default_rng(1).normal(2, size=(6, 3))
    t_square = values.mean(axis=0) @ np.linalg.solve((1 + 1 / 6) * np.cov(values.T), values.mean(axis=0))
    found = imputed(values, 1e-10 * np.eye(3)).test("a = b = c = 0", **SIMULATION)
    assert within(found.pvalue, stats.f.sf(t_square * (6 - 3) / (3 * 5), 3, 6 - 3), 20_000)


def test_null_simulation_of_four_observations_is_the_t_test():
    data = {"g": list("aabb"), "x": [0, 0, 1, 1], "y": [0.0, 1.0, 1.5, 3.0]}
    expected = stats.ttest_ind(data["y"][2:], data["y"][:2], alternative="greater").pvalue
    assert within(ost.fit_linear("y ~ g", data).test("b > a", **SIMULATION).pvalue, expected, 20_000)
    assert within(
        ost.fit_effects(data, outcome="y", treatment="x").test("AE10 > 0", **SIMULATION).pvalue, expected, 20_000
    )


@pytest.mark.filterwarnings("ignore::orderstat.OrderstatWarning")
def test_null_simulation_without_refitting_allows_for_few_clusters(data):
    fit = ost.fit_linear("y ~ z", data.assign(few=data.site % 5), cluster="few", missing="fiml")
    slope = fit.estimate("z").iloc[0]
    simulated = fit.test(f"z > {slope.estimate - 2 * slope.se}", method="null-simulation", rng=1)
    assert within(simulated.pvalue, stats.t.sf(2, 4), 9999)
