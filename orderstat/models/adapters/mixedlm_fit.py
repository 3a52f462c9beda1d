"""Fits of the package mixedlm, through its public interface.

Their optimum is verified here. The covariance and the degrees of freedom are worked out here too.
"""

import warnings
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import block_diag

from ..._arrays import Array, as_divisor, gram, square_root
from ..._options import optional
from ...errors import ConvergenceError, DataError
from ...estimation.checks.separation import SEPARATION
from ...estimation.mixed.design import RandomDesign
from ...estimation.mixed.laplace import WorkingModel
from ...estimation.mixed.model import RandomEffects, as_generalized, as_linear, mixed_model, random_design
from ...estimation.mixed.normal import MixedFit, fit_normal
from ...estimation.mixed.search import minimum, with_numerical_gradient
from ...estimation.names.marginal_means import FormulaVocabulary, untransformed
from ...inference.fit import Fit
from ...inference.model import Model
from ...inference.observed import Observed
from .checks.cautions import not_converged
from .statsmodels_parts.margins import LazyMargins

_MOST_JOINT = 40
"""The most parameters in a generalized model's joint Hessian, whose cost grows with the square of their number."""
_STEP = 0.02
"""The step for differences of mixedlm's deviance, in standard errors. That has too few digits for a smaller one."""
_VAST_ERROR = 20
"""The standard error of a linear predictor beyond which a fit is taken to be separated; a rule of thumb."""


def from_mixedlm(result: Any) -> Fit:
    """Return the fit of a result of mixedlm's `lmer` or `glmer`."""
    if not hasattr(result, "getME") or result.isNLMM():
        raise DataError(f"from_model takes the fits of lmer and glmer, not a {type(result).__name__}.")
    source = _fixed_part(result)
    names = list(source.data.orig_exog)
    outcome = source.formula.partition("~")[0].strip()
    labels = {
        name: column.unique().tolist()
        for name, column in source.data.frame.items()
        if name in source.formula and column.dtype.kind not in "biuf"
    }
    link = _link(result, outcome)
    margins = LazyMargins(source, names)
    vocabulary = FormulaVocabulary(names, labels, margins, link)
    factors = margins.factors(source, labels)

    if result.isLMM():
        model = _linear(result, vocabulary)
        model = model.described(outcome=outcome, observed=Observed.of(factors, np.array(result.getME("y"))))
    else:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            model = _generalized(result, vocabulary)
        model = _with_outcome(model, result, outcome, link, factors)
    return Fit(model.described(title=f"mixedlm: {result.formula}", analysis=f"fitted {result.formula} with mixedlm"))


def _fixed_part(result: Any) -> SimpleNamespace:
    """Return the formula without its random terms, the data and the design, as a statsmodels model holds them."""
    frame = result.model_frame()
    formula = str(optional("mixedlm", "mixed").nobars(result.formula))
    design = pd.DataFrame(result.getME("X"), frame.index, list(result.getME("fixef_names")))
    design = design.rename(columns={"(Intercept)": "Intercept"})
    return SimpleNamespace(formula=formula, data=SimpleNamespace(frame=frame, orig_exog=design))


def _link(result: Any, outcome: str) -> str | None:
    """Return the name of a generalized model's link, or of any transformation of a linear model's outcome."""
    if result.isLMM():
        return untransformed(outcome)[1]
    return type(result.family.link).__name__.lower().removesuffix("link")


def _with_outcome(
    model: Model, result: Any, outcome: str, link: str | None, factors: Mapping[str, tuple[list[str], Array]]
) -> Model:
    """Return a generalized model with the words for its outcome, and the observed proportions or rates."""
    model = model.described(outcome=f"{outcome} (linear predictor)")
    y = np.array(result.getME("y"))
    if type(result.family).__name__ != "Binomial":
        observed = Observed.of(factors, y, "rate", exposure=np.exp(result.getME("offset")))
        return model.described(observed=observed, ratio_of="rate" if link == "log" else "")
    trials = np.array(result.getME("weights"))
    return model.described(
        observed=Observed.of(factors, y * trials, "proportion", trials=trials),
        event=f"{outcome} = 1" if trials.max() == 1 else "",
        ratio_of="odds" if link == "logit" else "",
    )


def _random_effects(result: Any) -> list[RandomEffects]:
    """Return the random terms, read from the design `Z`, where a term has one unit's columns after another's."""
    z = sparse.csc_array(result.getME("Z"))
    effects = []
    start = 0
    for term in result.matrices.random_structures:
        if term.cov_type != "us":
            raise DataError("Only unstructured and diagonal random effects are supported. Use from_estimates.")
        end = start + term.n_levels * term.n_terms
        entries = z[:, start:end].tocoo()
        start = end
        codes = np.zeros(z.shape[0], dtype=np.int64)
        codes[entries.row] = entries.col // term.n_terms
        columns = np.zeros((z.shape[0], term.n_terms))
        columns[entries.row, entries.col % term.n_terms] = entries.data
        effects.append(RandomEffects(term.grouping_factor, codes, columns, term.term_names, term.correlated))
    return effects


def _linear(result: Any, vocabulary: FormulaVocabulary) -> Model:
    """Return a linear mixed model, fitted again here from mixedlm's matrices."""
    effects = _random_effects(result)
    scalings = [term.scaling() for term in effects]
    x, y, offset, weights = (np.array(result.getME(name)) for name in ("X", "y", "offset", "weights"))
    fit = fit_normal(random_design(effects, scalings), x, y - offset, weights, by_reml=result.isREML())
    return as_linear(mixed_model(vocabulary, fit, effects, scalings), fit, by_reml=result.isREML())


def _generalized(result: Any, vocabulary: FormulaVocabulary) -> Model:
    """Return a generalized mixed model at the verified minimum of its deviance, with errors from the Hessian there.

    The deviance is mixedlm's, so that its links and its quadrature are honoured.
    """
    family = result.family
    _require_checkable(result)
    x, y, trials = (np.array(result.getME(name)) for name in ("X", "y", "weights"))
    _refuse_separation(result, x)
    mean = np.array(result.fitted(na_expand=False))
    variances = np.maximum(family.variance(mean), 1e-300) / trials
    weights = 1 / (variances * family.link.deriv(mean) ** 2)

    effects = _random_effects(result)
    scalings = [np.eye(len(term.names)) for term in effects]
    design = random_design(effects, scalings)
    components, beta = np.array(result.theta), np.array(result.beta)
    beta_root = square_root(WorkingModel(design, x, components, weights).cov)
    is_joint = len(components) + len(beta) <= _MOST_JOINT
    scale = block_diag(np.diag(_rough_errors(design, components)), beta_root if is_joint else beta_root[:, :0])
    deviance = result.as_function("deviance")
    loss = with_numerical_gradient(lambda point: deviance(point) / 2, scale, _STEP / 4)
    optimum = minimum(loss, [np.append(components, beta)], scale, step=_STEP)

    components, beta = np.split(optimum.point, [len(components)])
    errors_of_components, errors_of_beta = np.split(optimum.error_factor, [len(components)])
    working = WorkingModel(design, x, components, weights)
    changes = np.tensordot(errors_of_components.T, working.cov_slopes, 1)
    estimates = working.estimates(beta, gram(errors_of_beta) if is_joint else working.cov, changes, len(beta))
    fit = MixedFit(estimates, components, 1.0, (y - mean) / np.sqrt(variances), working.precision)
    model = _with_remarks(mixed_model(vocabulary, fit, effects, scalings), result)
    method = "Laplace's approximation" if result.nAGQ == 1 else f"adaptive quadrature on {result.nAGQ} points"
    return as_generalized(model, fit, _fixed_variance(family, trials), method)


def _rough_errors(design: RandomDesign, components: Array) -> Array:
    """Return a rough standard error of each variance component, which is the unit in which it is searched."""
    mean_squares = (design.columns**2).mean(axis=0)
    sizes = as_divisor(np.sqrt(design.by_component(np.tile(mean_squares[:, None], len(design.slots)))))
    return np.asarray(np.hypot(components, 1 / sizes) / np.sqrt(2 * design.n_units))


def _with_remarks(model: Model, result: Any) -> Model:
    """Return the model with a note on a negative binomial's fixed theta, and a caution if mixedlm did not converge."""
    if type(result.family).__name__ == "NegativeBinomial":
        model = model.noting(f"mixedlm does not estimate theta, but holds it at {result.family.theta:.4g}.")
    if not result.converged:
        model = model.noting(cautions=[not_converged("mixedlm", "Refit with more iterations, or use fit_regression.")])
    return model


def _require_checkable(result: Any) -> None:
    """Refuse a generalized fit whose family is not supported, or whose deviance cannot be searched again."""
    kind = type(result.family).__name__
    if kind not in ("Binomial", "Poisson", "NegativeBinomial"):
        raise DataError(f"Mixed models of the family {kind} are not supported. Use from_estimates.")
    if not result.joint_fit:  # its deviance is then no function of the coefficients
        cause = "nAGQ=0 does not maximise a likelihood" if result.nAGQ == 0 else "This fit did not converge"
        raise DataError(f"{cause}, so its errors cannot be checked. Refit with nAGQ=1, or use fit_regression.")


def _refuse_separation(result: Any, x: Array) -> None:
    """Refuse a fit in which some row's linear predictor has a vast standard error, the symptom of separation."""
    predictor_variances = np.einsum("ij,jk,ik->i", x, result.vcov(), x)
    if not np.isfinite(predictor_variances).all() or predictor_variances.max() > _VAST_ERROR**2:
        raise ConvergenceError(f"{SEPARATION} Merge categories, or drop the term that predicts the outcome.")


def _fixed_variance(family: Any, trials: Array) -> str | None:
    """Return the words for a distribution that the outcome could vary more than, or `None` for a binary outcome."""
    kind = type(family).__name__
    if kind == "NegativeBinomial":
        return f"a negative binomial (theta fixed at {family.theta:.4g})"
    if kind == "Poisson":
        return "a Poisson"
    return "a binomial" if kind == "Binomial" and trials.max() > 1 else None
