"""A regression with random terms, of any family; and a meta-regression with them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..._arrays import Array
from ...errors import Caution, ConvergenceError
from ...estimation.mixed.laplace import fit_laplace
from ...estimation.mixed.model import RandomEffects, as_generalized, as_linear, mixed_model, random_design
from ...estimation.mixed.normal import MixedFit, fit_normal
from ...estimation.regression.likelihood import fit_observed
from ...estimation.responses.base import Fittable
from ...inference.model import Method, Model
from ..linear import FormulaRows
from .coordinates import Coordinates
from .fixed import regression_of, separated_levels
from .meta import effect_size_unit
from .mixed_doubts import second_opinion
from .outcomes import Outcome
from .random_terms import random_effects, refuse_outcome_of_units, with_unidentified_terms

_VAST_SD = 7
"""The standard deviation of random intercepts, on the link's scale, from which a generalized model warns.

Laplace's approximation can turn a true standard deviation of 4 into 11. The toenail trial, a hard case, has 4.6.
"""


def model_of(
    coordinates: Coordinates,
    outcome: Outcome,
    data: FormulaRows,
    variances: Array | None,
    by_reml: bool,
    clustered: Callable[[Array], Model],
) -> Model:
    """Return a linear, generalized or meta-analytic mixed model, with its cautions and its second opinion.

    A meta-regression has known `variances`. `clustered` fits the fixed terms alone, clustered by some units.
    """
    response = outcome.response
    is_linear = not isinstance(response, Fittable)
    effects = random_effects(data, has_residual_variance=is_linear and variances is None)
    if variances is None:
        refuse_outcome_of_units(data, outcome, effects)
    if variances is not None:
        model, fit = _multilevel_meta(coordinates, data.evaluated.y, variances, effects)
    elif is_linear:
        model, fit = _linear(coordinates, data.evaluated.y, effects, by_reml)
    else:
        model, fit = _generalized(coordinates, outcome, data, effects)
    if any(not term.is_correlated and any("[" in name for name in term.names) for term in effects):
        model = model.noting("With ||, each column of a factor has a variance of its own. lme4 would correlate them.")
    model = coordinates.named(with_unidentified_terms(model, coordinates, response, effects))
    return replace(model, second_opinion=second_opinion(data, response, effects, fit, clustered))


def _linear(
    coordinates: Coordinates, y: Array, effects: Sequence[RandomEffects], by_reml: bool
) -> tuple[Model, MixedFit]:
    """Return the model and the fit of a linear mixed regression, by REML or maximum likelihood."""
    scalings = [term.scaling() for term in effects]
    fit = fit_normal(random_design(effects, scalings), coordinates.x, y, np.ones(len(y)), by_reml=by_reml)
    return as_linear(mixed_model(coordinates.vocabulary(), fit, effects, scalings), fit, by_reml=by_reml), fit


def _multilevel_meta(
    coordinates: Coordinates, y: Array, variances: Array, effects: Sequence[RandomEffects]
) -> tuple[Model, MixedFit]:
    """Return the model and the REML fit of a meta-regression with random terms.

    Each effect size has a random effect too, beside those of its study.
    """
    if all(term.n_units < len(y) for term in effects):
        effects = [
            *effects,
            RandomEffects("effect size", np.arange(len(y)), np.ones((len(y), 1)), ["Intercept"], is_correlated=True),
        ]
    unit = effect_size_unit(coordinates.x, y, variances)
    scalings = [unit * term.scaling() for term in effects]
    fit = fit_normal(random_design(effects, scalings), coordinates.x, y, 1 / variances, by_reml=True, is_known=True)
    model = mixed_model(coordinates.vocabulary(), fit, effects, scalings)
    return model.noting(Method("The sampling variances are taken as known, and the others are by REML.")), fit


def _generalized(
    coordinates: Coordinates, outcome: Outcome, data: FormulaRows, effects: Sequence[RandomEffects]
) -> tuple[Model, MixedFit]:
    """Return the model and the fit of a generalized mixed regression, by Laplace's approximation."""
    fixed, diverges = fit_observed(regression_of(coordinates, outcome, data))
    if diverges.any():
        raise ConvergenceError(
            f"The outcome is predicted perfectly{separated_levels(data, diverges)} (separation), so some estimates are "
            "infinite. Merge categories, or drop the term that predicts it."
        )
    response = fixed.regression.response
    # The unit of the components is the error of one row's predictor, as in a linear model.
    unit = float(1 / np.sqrt(fixed.working[1].mean()))
    # A rough first guess at the random effects' standard deviation, which is larger if the fixed fit is overdispersed.
    spread = 0.7 * unit * np.sqrt(max(fixed.pearson[0] / len(coordinates.x), 1))
    if response.link != "inverse":  # on any other link's scale, 1 is much
        unit, spread = min(unit, 1), min(spread, 1)
    scalings = [unit * term.scaling() for term in effects]
    fit = fit_laplace(random_design(effects, scalings), fixed, spread / unit)
    model = mixed_model(coordinates.vocabulary(response.ancillary_names()), fit, effects, scalings)
    model = model.noting(*response.notes(fit.ancillary), cautions=_vast_variance(model, response.link))
    if response.has_dispersion:
        model = model.described(dispersion=response.plain_dispersion(fit.ancillary))
    return as_generalized(model, fit, response.fixed_variance), fit


def _vast_variance(model: Model, link: str) -> list[Caution]:
    """Return a caution if a random intercept varies so widely that Laplace's approximation is poor."""
    intercepts = [row for row in model.description.components if row["term"] == "Intercept"]
    widest = max(intercepts, key=lambda row: row["sd"], default=None)
    if link == "inverse" or widest is None or widest["sd"] < _VAST_SD:
        return []
    text = (
        f"The units of {widest['unit']} have a standard deviation of {widest['sd']:.3g} on the {link} scale, so most "
        "have an extreme outcome in every row. Laplace's approximation is then poor, and the estimates can be much "
        f"too large. Leave the random terms out, and give {widest['unit']} as the cluster."
    )
    return [Caution("vast variance", text)]
