"""Negative binomial, gamma, ordinal and Cox models, and binomial ones with other links. statsmodels fits them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._arrays import Array
from ...errors import Caution, DataError
from ...estimation.checks.events import Dispersion, chosen_dispersion
from ...estimation.checks.few_units import few_units
from ...estimation.checks.proportionality import hazards_pvalues, odds_pvalue
from ...estimation.checks.residuals import HINT
from ...estimation.covariance.sandwich import hc1_factor, meat_root
from ...estimation.options import ROBUST
from ...estimation.regression.cox import schoenfeld_residuals
from ...estimation.simulation.normal import NormalSampler, with_cluster_df
from ...inference.estimates import Df, Estimates
from ...inference.model import SANDWICH, Methods, Model, SecondOpinion, Simulation
from ...language.vocabulary import Vocabulary
from ..adapters import engines
from ..linear import FormulaRows
from .coordinates import Coordinates
from .options import Request
from .outcomes import Outcome

_CLEAR = 0.002
"""The p-value below which the data clearly deny proportional odds or hazards."""


def model_of(
    coordinates: Coordinates, outcome: Outcome, data: FormulaRows, request: Request, *, is_default: bool
) -> Model:
    x = coordinates.x
    rows = data.rows
    weights = outcome.frequencies * (1 if rows.weights is None else rows.weights)
    count = outcome.frequencies.sum()
    if count <= coordinates.rank + 1:
        raise DataError(f"{count:.0f} rows are too few for {coordinates.rank} coefficients. Use fewer terms.")
    library = engines()
    if request.family == "cox":
        fitted = library.cox(x, outcome.y, outcome.events, outcome.strata, outcome.offset)
    elif request.family == "ordinal":
        fitted = library.ordinal(x, outcome.y, weights, outcome.offset, request.link)
    elif request.family == "negative-binomial":
        fitted = library.negative_binomial(x, outcome.y, weights, outcome.offset)
    else:
        fitted = library.generalized(
            x, outcome.y, outcome.trials, weights, outcome.offset, request.family, request.link
        )

    model: Model = fitted.model
    model = replace(model, vocabulary=Vocabulary([*(f"x{index}" for index in range(x.shape[1])), *fitted.further]))
    model = model.described(assumptions=fitted.notes)
    sandwich = partial(_with_sandwich, model, fitted.scores, outcome.frequencies, x.shape[1])
    is_quasi = False
    if outcome.trials.max() > 1 and request.variance not in ROBUST:
        df = count - x.shape[1]
        dispersion = Dispersion(fitted.pearson / df, df, "a binomial")
        is_quasi, notes, cautions = chosen_dispersion(dispersion, request.variance, is_default=is_default)
        model = model.noting(*notes, cautions=cautions)
    if model.estimates.likelihood.at_infinity is not None:
        if request.variance != "pooled" or is_quasi:
            raise DataError(f"{model.cautions[0].text} Merge categories, or drop the term that predicts the outcome.")
        return model
    if is_quasi:
        estimates = Estimates(model.estimates.theta, np.sqrt(dispersion.ratio) * model.estimates.root, Df(float(df)))
        methods = Methods(no_likelihood="with this link, errors that are scaled by a dispersion do not come from one")
        return replace(model, estimates=estimates, methods=methods, simulation=Simulation(NormalSampler(estimates)))
    if request.variance in ROBUST:
        influences = (("a coefficient", column * (1 if rows.weights is None else rows.weights)) for column in x.T)
        fix = "Treat p-values near the level as uncertain."
        cautions = few_units(influences, rows.clusters, fix) if rows.frequencies is None else []
        return sandwich(request.variance, rows.weights, rows.clusters).noting(cautions=cautions)
    if request.family in ("negative-binomial", "gamma"):
        model = _with_estimated_dispersion(model, count, x.shape[1], is_corrected=request.family == "gamma")
    doubt, cautions = _doubts(model, coordinates, outcome, data, request)
    opinion = SecondOpinion(partial(sandwich, "HC1", None, None), "variance='HC1'", doubt)
    return replace(model, second_opinion=opinion).noting(cautions=cautions)


def _with_estimated_dispersion(model: Model, count: float, rank: int, *, is_corrected: bool) -> Model:
    """As in least squares: t on `n - p` degrees of freedom, and a variance that has that divisor."""
    factor = 1 if is_corrected else np.sqrt(count / (count - rank))
    estimates = replace(model.estimates, root=factor * model.estimates.root, df=Df(float(count - rank)))
    return replace(model, estimates=estimates, simulation=Simulation(NormalSampler(estimates)))


def _with_sandwich(
    model: Model,
    scores: Callable[[], tuple[Array, Array]],
    frequencies: Array,
    rank: int,
    variance: str,
    weights: Array | None,
    clusters: Array | None,
) -> Model:
    """`scores` gives each row's score, and the inverse information."""
    by_row, bread = scores()
    by_row = by_row * (np.sqrt(frequencies) * (1 if weights is None else weights))[:, None]
    count = frequencies.sum()
    factor = hc1_factor(count, rank, clusters is not None) if variance == "HC1" else 1
    root = factor * bread @ meat_root(by_row.__getitem__, len(by_row), clusters)
    effective = count if weights is None else weights.sum() ** 2 / (weights @ weights)  # Kish's
    estimates = Estimates(model.estimates.theta, root[None], Df(max(float(np.round(effective)) - rank, 1.0)))
    methods = Methods(no_likelihood=SANDWICH)
    robust = replace(model, estimates=estimates, methods=methods, simulation=Simulation(NormalSampler(estimates)))
    return with_cluster_df(robust, clusters)


def _doubts(
    model: Model, coordinates: Coordinates, outcome: Outcome, data: FormulaRows, request: Request
) -> tuple[str, list[Caution]]:
    """The hint for a second opinion; and a caution, where the data clearly deny the model."""
    x = coordinates.x
    offset = 0 if outcome.offset is None else outcome.offset
    predictor = x @ model.theta[: x.shape[1]] + offset
    if request.family == "cox":
        assert outcome.events is not None
        terms = {name: coordinates.to_formula[own] for name, own in coordinates.terms.items()}
        pvalues = hazards_pvalues(*schoenfeld_residuals(x, predictor, outcome.y, outcome.events, outcome.strata), terms)
        worst = min(pvalues, key=pvalues.__getitem__)
        pvalue = min(pvalues[worst] * len(pvalues), 1)
        doubt = f"The hazard ratio of {worst} changes over time"
        advice = (
            "so the estimate is an average over this follow-up, and the hazards may even cross. Look at the survival "
            "curves; if the term is only a covariate and a factor, put it in strata()."
        )
    elif request.family == "ordinal" and request.link == "logit":
        further = model.theta[x.shape[1] :]
        thresholds = np.cumsum([further[0], *np.exp(further[1:])])
        pvalue = odds_pvalue(x, predictor, thresholds, outcome.y, outcome.frequencies)
        doubt = "The odds ratios differ between the outcome's thresholds"
        advice = (
            "so each estimate is an average over them, and groups may differ in spread rather than in level. Look at "
            "the table of categories; for one threshold, use family='binomial' with an outcome such as y >= 3."
        )
    else:
        return "", []
    cautions = [Caution("not proportional", f"{doubt} (p = {pvalue:.1g}), {advice}")] if pvalue < _CLEAR else []
    return doubt * (pvalue < HINT / 4), cautions
