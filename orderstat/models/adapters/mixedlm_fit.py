"""Mixed models by the package mixedlm. No other file uses it, and this one only its public interface.

Its optimum is verified here. The covariance and the degrees of freedom are worked out here too.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._arrays import Array, correlation, gram, positive
from ..._options import optional
from ...errors import Caution, ConvergenceError, DataError
from ...estimation.checks.events import Dispersion
from ...estimation.checks.few_units import FEW_CLUSTERS
from ...estimation.checks.separation import SEPARATION
from ...estimation.names.marginal_means import FormulaVocabulary, untransformed
from ...estimation.regression.mixed import MixedEstimates, SparseMixed, generalized_estimates, linear_estimates
from ...estimation.simulation.normal import NormalSampler
from ...inference.fit import Fit
from ...inference.model import Description, Methods, Model, Simulation
from ...language.vocabulary import Vocabulary
from .statsmodels_margins import LazyMargins


class RandomEffects(NamedTuple):
    """One random term."""

    unit: str
    codes: Array
    columns: Array
    names: Sequence[str]
    is_correlated: bool


def fit_mixed(
    x: Array,
    y: Array,
    trials: Array,
    offset: Array | None,
    effects: Sequence[RandomEffects],
    family: str,
    *,
    by_reml: bool,
) -> tuple[Model, Array, Array]:
    """The model; each row's Pearson residual given the random effects; and its working weight."""
    library = optional("mixedlm", "mixed")
    origin, unit = np.zeros(x.shape[1]), 1.0
    if family == "gaussian":  # what is left after least squares, in its own units, is easiest to fit
        origin = x.T @ y / len(y)
        unit = float(np.std(y - x @ origin))
        if not unit > 1e-13 * np.abs(y).max():
            raise DataError("The outcome has no residual variance: the terms predict it exactly. Check the formula.")
        y = (y - x @ origin) / unit
    table = {"y": y / trials} | {f"x{index}": column for index, column in enumerate(x.T)}
    terms = ["0", *list(table)[1:]]
    scalings = [_scaling(own) for own in effects]
    for number, (own, scaling) in enumerate(zip(effects, scalings, strict=True)):
        columns = {f"z{number}_{index}": column for index, column in enumerate((own.columns @ scaling).T)}
        table |= {f"g{number}": own.codes, **columns}
        terms.append(f"(0 + {' + '.join(columns)} {'|' if own.is_correlated else '||'} g{number})")
    formula = f"y ~ {' + '.join(terms)}"
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            if family == "gaussian":
                result = library.lmer(formula, pd.DataFrame(table), REML=by_reml)
            else:
                kind = library.families.Binomial() if family == "binomial" else library.families.Poisson()
                result = library.glmer(formula, pd.DataFrame(table), family=kind, weights=trials, offset=offset)
        except (ValueError, RuntimeError, np.linalg.LinAlgError) as error:
            raise ConvergenceError(f"The mixed model could not be fitted ({error}). Use fewer random terms.") from error
        fitted = _Fitted(result)
    covariances = [
        unit**2 * scaling @ cov @ scaling.T for scaling, cov in zip(scalings, fitted.covariances, strict=True)
    ]
    described = [(own.unit, int(own.codes.max()) + 1, own.names) for own in effects]
    model = fitted.model(Vocabulary(list(table)[1 : 1 + x.shape[1]]), described, covariances, unit)
    estimates = replace(model.estimates, theta=origin + unit * model.estimates.theta, root=unit * model.estimates.root)
    return replace(model, estimates=estimates), fitted.residuals, fitted.weights


def from_mixedlm(result: Any) -> Fit:
    if not hasattr(result, "getME") or result.isNLMM():
        raise DataError(f"from_model takes the fits of lmer and glmer, not a {type(result).__name__}.")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        fitted = _Fitted(result)
    names = list(result.getME("fixef_names"))
    frame = result.model_frame()
    fixed = str(optional("mixedlm", "mixed").nobars(result.formula))
    design = pd.DataFrame(result.getME("X"), frame.index, names).rename(columns={"(Intercept)": "Intercept"})
    source = SimpleNamespace(formula=fixed, data=SimpleNamespace(frame=frame, orig_exog=design))
    outcome = fixed.partition("~")[0].strip()
    labels = {
        name: own.unique().tolist() for name, own in frame.items() if name in fixed and own.dtype.kind not in "biuf"
    }
    link = (
        untransformed(outcome)[1] if result.isLMM() else type(result.family.link).__name__.lower().removesuffix("link")
    )
    vocabulary = FormulaVocabulary(list(design), labels, LazyMargins(source, list(design)), link)
    described = [(own.grouping_factor, own.n_levels, own.term_names) for own in result.matrices.random_structures]
    model = fitted.model(vocabulary, described, fitted.covariances, 1.0)
    is_log_count = (
        link == "log" and type(result.family).__name__ in ("Poisson", "NegativeBinomial") if result.isGLMM() else False
    )
    return Fit(
        model.described(
            title=f"mixedlm: {result.formula}",
            outcome=outcome + " (linear predictor)" * result.isGLMM(),
            ratio_of="odds" if link == "logit" else "rate" * is_log_count,
        )
    )


def _scaling(effects: RandomEffects) -> Array:
    """To columns with a mean square of 1. Correlated ones are made orthogonal too, which leaves the model as it is."""
    columns = effects.columns
    sizes = positive(np.sqrt((columns**2).mean(axis=0)))
    triangle = np.linalg.qr(columns / sizes, mode="r") / np.sqrt(len(columns))
    if np.abs(np.diag(triangle)).min() < 1e-7:
        raise DataError(f"The random terms of {effects.unit} are linear functions of each other. Remove one.")
    return np.asarray(np.linalg.inv(triangle) if effects.is_correlated else np.eye(len(sizes))) / sizes[:, None]


class _Fitted:
    def __init__(self, result: Any) -> None:
        self._result = result
        structures = result.matrices.random_structures
        if any(own.cov_type != "us" for own in structures):
            raise DataError("Only unstructured and diagonal random effects are supported. Use from_estimates.")
        x, z, y = np.array(result.getME("X")), sparse.csc_matrix(result.getME("Z")), np.array(result.getME("y"))
        blocks = [(own.n_levels, own.n_terms, own.correlated) for own in structures]
        self.weights = np.array(result.getME("weights"))
        self._cautions: list[Caution] = []
        if result.isLMM():
            problem = SparseMixed.of(x, z, y - result.getME("offset"), self.weights, blocks)
            self._estimates = linear_estimates(problem, np.array(result.theta), by_reml=result.isREML())
            self.residuals = problem.residuals(self._estimates.components, self._estimates.beta)
            self.residuals /= np.sqrt(self._estimates.variance)
        else:
            problem, self._estimates = self._generalized(x, z, y, blocks)
        factors = problem.factors(self._estimates.components)
        self._is_singular = any(np.abs(np.diag(own)).min() < 1e-3 for own in factors)
        self.covariances = [self._estimates.variance * gram(own) for own in factors]

    def _generalized(
        self, x: Array, z: Any, y: Array, blocks: list[tuple[int, int, bool]]
    ) -> tuple[SparseMixed, MixedEstimates]:
        result = self._result
        family = result.family
        kind = type(family).__name__
        if kind not in ("Binomial", "Poisson", "NegativeBinomial"):
            raise DataError(f"Mixed models of the family {kind} are not supported. Use from_estimates.")
        mean = np.array(result.fitted())
        variance = np.maximum(family.variance(mean), 1e-300)
        is_table = self.weights.max() > 1
        self.residuals = (y - mean) * np.sqrt(self.weights / variance)
        self.weights = self.weights / (variance * family.link.deriv(mean) ** 2)
        problem = SparseMixed.of(x, z, np.zeros(len(y)), self.weights, blocks)
        deviance: Callable[[Array], float] = result.as_function("deviance")
        spread = np.einsum("ij,jk,ik->i", x, result.vcov(), x)
        if not np.isfinite(spread).all() or spread.max() > 20**2:
            raise ConvergenceError(f"{SEPARATION} Merge categories, or drop the term that predicts the outcome.")
        estimates = generalized_estimates(problem, deviance, np.array(result.theta), np.array(result.beta))
        if kind == "Poisson" or (kind == "Binomial" and is_table):
            df = problem.residual_df(estimates.components)
            dispersion = Dispersion(
                float(self.residuals @ self.residuals / df), df, f"a {kind} mixed".replace("Bin", "bin")
            )
            if dispersion.ratio > 1.15 and dispersion.pvalue < 0.02:
                text = (
                    f"{dispersion}, so its p-values are too small. Add a column that numbers the rows, and the term "
                    "(1 | row) for it."
                )
                self._cautions.append(Caution("overdispersion", text))
        return problem, estimates

    def model(
        self,
        vocabulary: Vocabulary,
        terms: Sequence[tuple[str, int, Sequence[str]]],
        covariances: Sequence[Array],
        unit: float,
    ) -> Model:
        """`terms` has each one's unit, their number and its columns' names. `unit` is that of the outcome."""
        result = self._result
        found = self._estimates
        components = [
            {
                "unit": name,
                "count": count,
                "term": term,
                "sd": float(sd),
                "correlations": correlations[row, :row].tolist(),
            }
            for (name, count, names), (correlations, sds) in zip(terms, map(correlation, covariances), strict=True)
            for row, (term, sd) in enumerate(zip(names, sds, strict=True))
        ]
        fewest = min(count for _, count, _ in terms)
        cautions = list(self._cautions)
        if result.isLMM():
            sd = unit * float(np.sqrt(found.variance))
            components.append({"unit": "residual", "count": result.nobs(), "term": "", "sd": sd, "correlations": []})
            notes = [f"Variances are by {'REML' if result.isREML() else 'maximum likelihood'}."]
            if not result.isREML() and fewest < FEW_CLUSTERS:
                text = f"With {fewest} units, maximum likelihood underestimates their variance. For tests, use REML."
                cautions.append(Caution("few units", text))
        else:
            notes = [
                "The likelihood is Laplace's approximation, and estimates are for a typical unit. Their errors allow "
                "for the bias of the variances, and so are larger than lme4's where the units are few."
            ]
        notes.append("Degrees of freedom are Satterthwaite's, for the rows under test.")
        if self._is_singular:
            notes.append(
                "A variance is estimated as 0, or a correlation as 1 or -1 (a singular fit). That is no error."
            )
        if fewest < 5:
            text = f"A variance from {fewest} units is hardly known, and tests that depend on it are unreliable."
            cautions.append(Caution("few units", f"{text} If the units are of interest, make them a fixed term."))
        return Model(
            vocabulary,
            found.estimates,
            Description("", result.nobs(), notes, clusters=fewest, components=components),
            Methods(
                no_likelihood="the variances of a mixed model are held fixed in its tests", pools_by_precision=False
            ),
            Simulation(NormalSampler(found.estimates)),
            cautions=cautions,
        )
