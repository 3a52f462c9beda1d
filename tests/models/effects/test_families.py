import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import orderstat as ost
from tests.helpers import MODEL, numerical_jacobian, study

FAMILIES = [("binary", "binomial", sm.families.Binomial()), ("count", "poisson", sm.families.Poisson())]
FORMULA = "{} ~ C(x) * k * z"


def individual_effects(model, data, **settings):
    return lambda params: (
        model.predict(params, _design(model, data.assign(x=2, **settings)))
        - model.predict(params, _design(model, data.assign(x=0, **settings)))
    )


def _design(model, data):
    x, k, z = data.x.to_numpy(), (data.k == "m").to_numpy(), data.z.to_numpy()
    parts = {"Intercept": np.ones(len(x)), "C(x)[T.1]": x == 1, "C(x)[T.2]": x == 2, "k[T.m]": k, "z": z}
    return np.column_stack([np.prod([parts[part] for part in name.split(":")], axis=0) for name in model.exog_names])


@pytest.mark.parametrize(("outcome", "family", "peer"), FAMILIES)
def test_errors_match_numerical_derivatives(outcome, family, peer):
    data = study(500)
    glm = smf.glm(FORMULA.format(outcome), data, family=peer).fit(tol=1e-13)
    fixed, stochastic = (
        ost.fit_effects(data, **{**MODEL, "outcome": outcome}, family=family, group_weights=w)
        for w in ("fixed", "stochastic")
    )
    for name, settings in (("AE20", {}), ("AE20[z=1]", {"z": 1.0})):
        effects = individual_effects(glm.model, data, **settings)
        gradient = numerical_jacobian(effects, glm.params).mean(axis=0)
        variance, each = gradient @ glm.cov_params() @ gradient, effects(glm.params.to_numpy())
        np.testing.assert_allclose(fixed.estimate(name).iloc[0, :2], [each.mean(), np.sqrt(variance)], rtol=1e-6)
        assert stochastic.estimate(name).se.item() ** 2 == pytest.approx(variance + each.var() / len(data), rel=1e-6)
    np.testing.assert_allclose(
        fixed.predict_effects(data)["AE20"], individual_effects(glm.model, data)(glm.params), atol=1e-8
    )


@pytest.mark.parametrize(("outcome", "family", "peer"), FAMILIES)
def test_a_bootstrap_confirms_the_errors(outcome, family, peer):
    data, rng = study(800), np.random.default_rng(0)
    options = {**MODEL, "outcome": outcome, "family": family}
    draws = [
        ost.fit_effects(data.iloc[rng.integers(800, size=800)], **options, variance="HC0")
        .estimate("AE20")
        .estimate.item()
        for _ in range(400)
    ]
    for variance in ("pooled", "HC0"):
        assert ost.fit_effects(data, **options, variance=variance).effects.se["AE20"] == pytest.approx(
            np.std(draws), rel=0.12
        )


@pytest.mark.parametrize(("outcome", "family", "peer"), FAMILIES)
def test_no_effect_in_an_additive_model_is_the_usual_likelihood_ratio(data, outcome, family, peer):
    full, reduced = (smf.glm(f"{outcome} ~ {terms}", data, family=peer).fit() for terms in ("C(x) + k + z", "k + z"))
    fit = ost.fit_effects(data, **{**MODEL, "outcome": outcome}, family=family, interactions=[])
    assert fit.test("AE10 = AE20 = 0", statistic="lr").statistic == pytest.approx(
        2 * (full.llf - reduced.llf), rel=1e-6
    )


def test_an_impossible_risk_difference_has_no_restricted_estimate(data):
    fit = ost.fit_effects(data, outcome="binary", treatment="x", family="binomial")
    with pytest.raises(ost.HypothesisError, match="larger than any difference"):
        fit.restrict("AE20 > 3")


def test_faults_are_named(data):
    options = {**MODEL, "outcome": "binary", "family": "binomial"}
    cell = (data.x == 1) & (data.k == "m")
    with pytest.raises(ost.DataError, match="0 or 1"):
        ost.fit_effects(data.assign(binary=data.binary + 1), **options)
    with pytest.raises(ost.DataError, match="x=1, k=m has the outcome 1 in every row"):
        ost.fit_effects(data.assign(binary=data.binary.mask(cell, 1)), **options).estimate("AE10")
    with pytest.raises(ost.ConvergenceError, match="x=1, k=m"):
        ost.fit_effects(data.assign(binary=data.binary.mask(cell, (data.z > 0) * 1)), **options)
    with pytest.warns(ost.OrderstatWarning, match="vary .* times as much"):
        ost.fit_effects(data.assign(binary=data["count"] * 4), **{**options, "family": "poisson"})


def test_overdispersed_counts_get_the_quasi_poisson_tests():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.arange(36) % 3, "y": rng.negative_binomial(4, 1 / 1.75, 36)})
    full, reduced = (smf.glm(f, data, family=sm.families.Poisson()).fit() for f in ("y ~ C(x)", "y ~ 1"))
    dispersion = full.pearson_chi2 / 33
    options = {"outcome": "y", "treatment": "x", "family": "poisson"}
    fit = ost.fit_effects(data, **options)
    with pytest.warns(ost.OrderstatWarning, match="Leave variance out"):
        plain = ost.fit_effects(data, **options, variance="pooled")
    np.testing.assert_allclose(fit.effects.se, plain.effects.se * np.sqrt(dispersion), rtol=1e-6)
    for statistic, expected in (
        ("auto", reduced.pearson_chi2 - (data.y - full.mu).pow(2).sum() / data.y.mean()),
        ("lr", reduced.deviance - full.deviance),
    ):
        found = fit.test("AE10 = AE20 = 0", statistic=statistic)
        assert found.pvalue == pytest.approx(stats.f.sf(expected / 2 / dispersion, 2, 33), rel=1e-5)
