"""Every model with every statistic, p-value method and kind of hypothesis: it agrees, or it refuses."""

from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf

import orderstat as ost
from tests.helpers import LATENT, MODEL, latent_study, study

DATA = study(600, 5, (0, 0.3, 0.15))
EFFECTS, SLOPES = "p := AE10; q := AE20; r := AdjM0", "p := g[T.b]; q := g[T.c]; r := Intercept"
WALD, LIKELIHOOD = {"wald", "distance"}, {"wald", "distance", "lr", "score"}
# The fit, its names, the statistics it has, and those it can simulate under the null if they are fewer.
MODELS = {
    "estimates": (lambda: ost.from_estimates({"p": 0.3, "q": 0.1, "r": 0.2}, np.eye(3) / 80), "", WALD, None),
    "fixed": (lambda: ost.fit_effects(DATA, **MODEL, group_weights="fixed"), EFFECTS, {"fbar", *LIKELIHOOD}, None),
    "stochastic": (lambda: ost.fit_effects(DATA, **MODEL), EFFECTS, {"fbar", *LIKELIHOOD}, None),
    "by_cell": (lambda: ost.fit_effects(DATA, **MODEL, variance="by_cell"), EFFECTS, {"fbar", *LIKELIHOOD}, None),
    "ml": (
        lambda: ost.fit_effects(
            DATA, **MODEL, variance="by_cell", estimator="ml", interactions=["X:K"], randomized=True
        ),
        EFFECTS,
        LIKELIHOOD,
        None,
    ),
    "robust": (
        lambda: ost.fit_effects(DATA, **MODEL, variance="HC3", sample_weights="w"),
        EFFECTS,
        {"fbar", *WALD},
        None,
    ),
    "poisson": (
        lambda: ost.fit_effects(DATA, **{**MODEL, "outcome": "count"}, family="poisson"),
        EFFECTS,
        LIKELIHOOD,
        None,
    ),
    "latent": (lambda: ost.fit_effects(latent_study(), **LATENT), EFFECTS, LIKELIHOOD, None),
    "linear": (lambda: ost.fit_linear("y ~ g + z", DATA), SLOPES, {"fbar", *LIKELIHOOD}, None),
    "logit": (lambda: ost.from_statsmodels(smf.logit("binary ~ g + z", DATA).fit(disp=0)), SLOPES, LIKELIHOOD, WALD),
}
# `P`, `Q` and `R` are in standard errors from the estimates, so that every model faces the same question.
KINDS = {
    "order": "Q - 0.8 > 0; P + 1.6 > 0",
    "equalities": "P = 1; Q = 0.5",
    "mixed": "P = 1; R > -1.3",
    "range": "1.2 < P < 3",
    "nonlinear": "exp((P + 1.5) / 30) > 1; (Q + 30)^2 > 31^2",
    "dependent": "P + 1 > 0; Q - 1 > 0; P + 1 > R; Q - 1 > R",
}


@cache
def fitted(model):
    make, names, *_ = MODELS[model]
    fit = make()
    quantities = [part.split(" := ")[1] for part in names.split("; ")] if names else list("pqr")
    table = fit.estimate(*quantities)
    rows = zip("PQR", table.index, table.estimate, table.se, strict=True)
    return fit, "; ".join(f"{name} := ({text} - {value:.17g}) / {se:.17g}" for name, text, value, se in rows)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", MODELS)
def test_every_combination_agrees_with_the_distance_test_or_refuses(model, kind):
    (fit, definitions), (_, _, available, simulated) = fitted(model), MODELS[model]
    text = f"{definitions}; {KINDS[kind]}"
    reference = fit.test(text, statistic="distance", draws=4000, rng=0)
    parts = [part for part in ("type_a", "type_b") if getattr(reference, part)] or ["classical"]
    for statistic in ("fbar", "wald", "distance", "lr", "score"):
        for method in ("exact", "simulated-weights", "null-simulation"):
            refits = method == "null-simulation" and model in ("latent", "poisson", "robust")
            draws = None if method == "exact" else 19 if refits else 300
            options = {"statistic": statistic, "method": method, "draws": draws, "rng": 1}
            refused = statistic not in ((simulated or available) if method == "null-simulation" else available)
            if refused:
                with pytest.raises((ost.DataError, ost.HypothesisError), match=r"Use|Simulate"):
                    fit.test(text, **options)
                continue
            result = fit.test(text, **options)
            for part in parts:
                found, expected = getattr(result, part), getattr(reference, part).pvalue
                noise = 0 if draws is None else 4 * np.sqrt(expected * (1 - expected) / draws) + 1 / draws
                assert found.pvalue == pytest.approx(expected, abs=0.03 + noise), (statistic, method, part)
