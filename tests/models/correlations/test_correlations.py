import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost
from tests.helpers import numerical_jacobian

COLUMNS = ["y", "z", "v", "w"]


def test_one_correlation_has_fishers_interval_and_test(data):
    fit = ost.fit_correlations(data, COLUMNS)
    theirs = stats.pearsonr(data.y, data.v)
    row = fit.estimate("r[v,y]").iloc[0]
    assert (row.estimate, row.lower, row.upper) == pytest.approx((theirs.statistic, *theirs.confidence_interval()))
    assert fit.params["r[y, v]"] == row.estimate and fit.cov.iloc[1, 1] == pytest.approx(row.se**2)
    z = (np.arctanh(row.estimate) - np.arctanh(0.2)) * np.sqrt(len(data) - 3)
    for statistic in ("auto", "wald"):
        result = fit.test("r[y, v] > 0.2", statistic=statistic)
        assert result.pvalue == pytest.approx(result.type_c.pvalue) == pytest.approx(stats.norm.sf(z))
    lower = theirs.confidence_interval(0.9).low
    assert fit.bounds("r[y, v] > 0.2").lower.item() == pytest.approx(lower - 0.2, abs=1e-4)
    assert fit.test(ost.Constraints([[0, 1, 0, 0, 0, 0]], 0.2)).pvalue == pytest.approx(stats.norm.sf(z))


def test_the_covariance_is_the_delta_method_on_a_wishart_matrix(data):
    cov = data[COLUMNS].cov().to_numpy()

    def correlations(flat):
        matrix = flat.reshape(4, 4)
        return (matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))))[np.triu_indices(4, 1)]

    jacobian = numerical_jacobian(correlations, cov.ravel())
    wishart = (np.einsum("ik,jl->ijkl", cov, cov) + np.einsum("il,jk->ijkl", cov, cov)).reshape(16, 16)
    np.testing.assert_allclose(
        ost.fit_correlations(data, COLUMNS).cov, jacobian @ wishart @ jacobian.T / 237, atol=1e-9
    )


def test_groups_are_compared_as_their_z_values_are(data):
    fit = ost.fit_correlations(data, ["y", "z"], by="g")
    z = data.groupby("g").apply(lambda group: np.arctanh(group.y.corr(group.z)))
    by_hand = ost.from_estimates(z, np.diag(1 / (data.groupby("g").size() - 3)))
    text = "r[y, z, g=c] < r[z, y, group=b] < r[y, z, a]"
    assert fit.test(text).type_b.pvalue == pytest.approx(by_hand.test("c < b < a").type_b.pvalue)
    np.testing.assert_allclose(fit.restrict(text).params, np.tanh(by_hand.restrict("c < b < a").params))
    np.testing.assert_allclose(fit.compare(text).table.weight, by_hand.compare("c < b < a").table.weight)
    margin = fit.params.iloc[2] - fit.params.iloc[0]
    assert fit.test(f"r[y, z, c] - r[y, z, a] > {margin}").type_c.pvalue == pytest.approx(0.5, abs=1e-3)


def test_partial_correlations_and_their_jackknife(data):
    data = data.iloc[:40]

    def z(rows):
        return np.arctanh(np.corrcoef([smf.ols(f"{name} ~ w + g", rows).fit().resid for name in "yz"])[0, 1])

    left_out = np.array([z(data.drop(index=row)) for row in data.index])
    fit = ost.fit_correlations(data, ["y", "z"], controls=["w", "g"], variance="robust")
    assert fit.estimate("r[y, z]").statistic.item() == pytest.approx(z(data) / np.sqrt(39 * left_out.var()))
    assert fit.df == 35 and fit.test("r[y, z] > 0", method="null-simulation", draws=99, rng=1).pvalue == 0.01
    normal = ost.fit_correlations(data, ["y", "z"], controls=["w", "g"])
    assert normal.estimate("r[y, z]").statistic.item() == pytest.approx(z(data) * np.sqrt(34))


def test_heavy_tails_warn():
    rows = stats.multivariate_t(np.zeros(2), df=4, seed=1).rvs(400)
    with pytest.warns(ost.OrderstatWarning, match="variance='robust'"):
        ost.fit_correlations(pd.DataFrame(rows, columns=["a", "b"]), ["a", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r[y, y] > 0", "itself"),
        ("r[y, q] > 0", "two of the columns"),
        ("r[y, z] > 0", "Name the group"),
        ("r[y, z, a] < 1", "between -1 and 1"),
    ],
)
def test_bad_names_are_explained(data, text, message):
    with pytest.raises(ost.HypothesisError, match=message):
        ost.fit_correlations(data, ["y", "z"], by="g").test(text)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["y"], {}, "at least two"),
        (["y", "twice"], {}, "perfectly correlated"),
        (["y", "x"], {"by": "g"}, "x is constant in g=a"),
        (["y", "z"], {"controls": ["twice"]}, "follows from the controls"),
        (["y", "z"], {"by": "site"}, "at least 5 complete rows in site="),
    ],
)
def test_bad_data_are_named(data, columns, options, message):
    with pytest.raises(ost.DataError, match=message):
        ost.fit_correlations(data.assign(twice=2 * data.y), columns, **options)
