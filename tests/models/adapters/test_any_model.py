import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import orderstat as ost


def test_a_class_joins_through_one_method(data):
    fit = ost.from_estimates({"a": 0, "b": 2}, np.eye(2), df=9)
    for answer in (fit, {"estimates": {"a": 0, "b": 2}, "cov": np.eye(2), "df": 9}):
        mine = type("Mine", (), {"__orderstat__": lambda self, answer=answer: answer})()
        assert ost.from_model(mine).test("b > a").pvalue == fit.test("b > a").pvalue
    with pytest.raises(ost.DataError, match="must return a Fit"):
        ost.from_model(type("Mine", (), {"__orderstat__": lambda self: {"params": [1]}})())
    with pytest.raises(ost.DataError, match=r"orderstat.from_estimates\("):
        ost.from_model(object())
    fitted = smf.ols("y ~ g", data).fit()
    assert ost.from_model(fitted).test("b > a").pvalue == pytest.approx(fitted.pvalues.iloc[1] / 2)
    with pytest.raises(ost.DataError, match="robust does not apply"):
        ost.from_model(fitted, robust=True)


def test_draws_give_their_mean_and_covariance():
    rng = np.random.default_rng(0)
    draws = pd.DataFrame(rng.normal([0, 1], size=(2000, 2)), columns=["b[1]", "b[2]"])
    fit = ost.from_model(draws.assign(**{".chain": 1, "lp__": -rng.exponential(size=2000)}))
    pd.testing.assert_frame_equal(fit.cov, draws.cov())
    assert fit.estimate("b[2] - b[1]").estimate.item() == pytest.approx(draws.diff(axis=1).iloc[:, 1].mean())
    assert ost.from_model(draws, estimates={"b[2]": 3, "b[1]": 1}).params.tolist() == [3, 1]
    for table, message in ((np.exp(draws), "skewed"), (draws[:50], "noisy")):
        with pytest.warns(ost.OrderstatWarning, match=message):
            ost.from_model(table)
    with pytest.raises(ost.DataError, match="standard error of 0"):
        ost.from_model(draws.assign(k=0.1)).test("k > 0")
    with pytest.raises(ost.DataError, match="failed draws"):
        ost.from_model(draws.mask(draws > 3))


def test_group_sizes_give_the_prior_of_the_model_itself(data):
    for formula in ("y ~ 0 + g", "y ~ 0 + g + z"):
        fit = ost.fit_linear(formula, data)
        sizes = {f"g[{label}]": size for label, size in data.g.value_counts().items()}
        bare = ost.from_estimates(fit.params, fit.cov, nobs=sizes)
        ours, theirs = (each.compare("g[a] = g[b]", criterion="bf").table.value for each in (bare, fit))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9 if "z" not in formula else 0.01)
    with pytest.raises(ost.DataError, match="names of estimates"):
        ost.from_estimates({"a": 1}, [[1]], nobs={"b": 3})
