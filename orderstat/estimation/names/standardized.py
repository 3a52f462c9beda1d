"""Standardized coefficients, `Std[x] = b_x s_x / s_y`, with the error of the standard deviations.

Their logarithmic changes `u_x = d log(s_x / s_y)` enter by the delta method: `d Std = (s_x / s_y) db_x + Std u_x`.
Each `u` is split into its regression on the coefficients and an independent rest, so that the coefficients keep the
fit's own covariance and degrees of freedom.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, norms, pseudo_inverse, square_root
from ..._options import listing, suggestion
from ...errors import HypothesisError, warn
from ...inference import tuning
from ...inference.estimates import Estimates
from ...inference.model import Methods, Model, SecondOpinion, Simulation
from ...language.expressions import Expression
from ...language.vocabulary import ExtendedVocabulary, Vocabulary, normalized
from ..covariance.degrees import CarriedDf
from ..covariance.sandwich import meat_root
from ..regression.linear_model import Regression
from ..simulation.normal import NormalSampler
from .conditions import split_name

_HEAVY_TAIL_Z = 2.5
"""The number of standard errors from which a variable's excess kurtosis raises a doubt, as a rule of thumb."""
_CENTRED = 0.01
"""The mean, as a share of the root mean square, below which a column counts as centred, as a rule of thumb."""


def mentions_standardized(texts: Sequence[str]) -> bool:
    return any("Std[" in text for text in texts)


def with_standardized(
    regression: Regression, model: Model, texts: Sequence[str], *, is_robust: bool, clusters: Array | None = None
) -> Model:
    """Extend a linear model by its standardized coefficients, when a hypothesis mentions one."""
    names = model.vocabulary.parameters
    if not mentions_standardized(texts) or regression.x.gaps:
        return model
    slopes = [index for index, name in enumerate(names) if name not in ("Intercept", "const")]
    if not 0 < len(slopes) == len(names) - 1:
        return model
    variables = _Variables.of(regression, model.theta, slopes)
    if is_robust:
        on_coefficients, rest = _ratio_errors_by_sandwich(regression, variables, model.theta, clusters)
    else:
        on_coefficients, rest = _ratio_errors_if_normal(regression, variables, model.theta, slopes)
    ratios = np.sqrt(np.diag(variables.cov) / variables.variance_y)
    standardized = ratios * model.theta[slopes]

    identity = np.eye(len(names))
    by_coefficients = np.vstack(
        [identity, ratios[:, None] * identity[slopes] + standardized[:, None] * on_coefficients]
    )
    by_rest = np.vstack([np.zeros((len(names), rest.shape[1])), standardized[:, None] * rest])
    df = model.estimates.df
    if df.depends_on_rows:
        unstandardized = model.estimates.without_likelihood
        df = CarriedDf(df.nominal, df.is_wishart, original=unstandardized, forward=by_coefficients)
    root = np.hstack([by_coefficients @ model.root, by_rest])
    estimates = Estimates(np.append(model.theta, standardized)[None], root[None], df)
    how = "the sandwich" if is_robust else "normal theory"
    return Model(
        _WithStandardized(model.vocabulary, [names[index] for index in slopes], _centred_columns(regression, names)),
        estimates,
        model.description,
        Methods(no_likelihood="standardized coefficients come from the delta method"),
        Simulation(NormalSampler(estimates)),
        None if model.gaps is None else replace(model.gaps, directions=by_coefficients @ model.gaps.directions),
        model.cautions,
        _second_opinion(regression, model.second_opinion, texts) if clusters is None else SecondOpinion(),
    ).noting(f"The errors of Std[...] include those of the standard deviations, by {how}.")


def _second_opinion(regression: Regression, opinion: SecondOpinion, texts: Sequence[str]) -> SecondOpinion:
    """Return the second opinion on standardized coefficients, which doubts them if a variable has heavy tails.

    The error of a standard deviation grows with the kurtosis, and a sample tends to show too little of that.
    """
    if opinion.weaker is not None:
        opinion = replace(opinion, weaker=partial(_standardized_weaker, regression, opinion.weaker, texts))
    x = regression.x.basis @ regression.x.triangle
    columns = np.column_stack([x, x @ regression.coefficients + regression.residuals])
    varies = np.ptp(columns, axis=0) > 1e-9 * np.abs(columns).max(axis=0)
    squares = (columns - columns.mean(axis=0))[:, varies] ** 2
    excess_kurtosis = ((squares**2).mean(axis=0) / squares.mean(axis=0) ** 2).max() - 3
    standard_error = np.sqrt(24 / len(x))  # in normal samples
    if excess_kurtosis < _HEAVY_TAIL_Z * standard_error:
        return replace(opinion, errors=())
    margin = min(np.sqrt(excess_kurtosis / len(x)) * tuning.HEAVY_TAIL_MARGIN, 1.0)
    return opinion.doubting(f"A variable has heavy tails (kurtosis {excess_kurtosis + 3:.1f})", margin)


def _standardized_weaker(regression: Regression, weaker: Callable[[], Model], texts: Sequence[str]) -> Model:
    """Return the weaker model, extended by standardized coefficients with sandwich errors."""
    return with_standardized(regression, weaker(), texts, is_robust=True)


def _centred_columns(regression: Regression, names: Sequence[str]) -> set[str]:
    """Return the names of the columns whose mean is about 0."""
    x = regression.x
    totals = regression.root_weights @ x.basis @ x.triangle / norms(regression.root_weights)
    is_centred = np.abs(totals) < _CENTRED * norms(x.triangle.T)
    return {name for name, centred in zip(names, is_centred, strict=True) if centred}


class _Variables(NamedTuple):
    """The slopes' columns and the outcome, centred at their weighted means."""

    x: Array
    y: Array
    share: Array
    """Each row's share of the total weight."""
    cov: Array
    """The covariance of the columns."""
    variance_y: float

    @classmethod
    def of(cls, regression: Regression, coefficients: Array, slopes: list[int]) -> "_Variables":
        """Recover the variables from the fit's decomposed design and its residuals."""
        scale = regression.root_weights
        share = scale**2 / (scale @ scale)
        x = regression.x.basis @ regression.x.triangle[:, slopes] / scale[:, None]
        x -= share @ x
        y = x @ coefficients[slopes] + regression.residuals / scale
        return cls(x, y, share, cov=x.T @ (share[:, None] * x), variance_y=share @ y**2)


def _ratio_errors_by_sandwich(
    regression: Regression, variables: _Variables, coefficients: Array, clusters: Array | None
) -> tuple[Array, Array]:
    """Return each `u`'s regression on the coefficients and a root of what that leaves, from the rows' influence."""
    x, y, share, cov, variance_y = variables

    def influence(rows: slice) -> Array:
        on_coefficients = (regression.x.basis[rows] * regression.residuals[rows, None]) @ regression.x.bread.T
        on_ratios = share[rows, None] * (x[rows] ** 2 / np.diag(cov) - y[rows, None] ** 2 / variance_y) / 2
        return np.hstack([on_coefficients, on_ratios])

    of_coefficients, of_ratios = np.split(meat_root(influence, regression.x.nobs, clusters), [len(coefficients)])
    regressed = of_ratios @ of_coefficients.T @ pseudo_inverse(of_coefficients @ of_coefficients.T)
    rest = of_ratios - regressed @ of_coefficients
    return regressed, square_root(rest @ rest.T)


def _ratio_errors_if_normal(
    regression: Regression, variables: _Variables, coefficients: Array, slopes: list[int]
) -> tuple[Array, Array]:
    """Return each `u`'s regression on the coefficients and a root of what that leaves, by normal theory."""
    cov = variables.cov
    variances = np.diag(cov)
    variance_y = variables.variance_y
    # For normal variables, b, Cov(x) and the residual variance are independent, and s_y^2 = b' Cov(x) b + sigma^2.
    # The sample variances of two variables with covariance c have the covariance 2 c^2 / (n - 1).
    cov_xy = cov @ coefficients[slopes]
    r_squared = coefficients[slopes] @ cov_xy / variance_y
    regressed = np.zeros((len(slopes), len(coefficients)))
    regressed[:, slopes] = -cov_xy / variance_y
    crossed = cov_xy**2 / (variances * variance_y)
    of_covariates = cov**2 / np.outer(variances, variances) - crossed[:, None] - crossed + r_squared**2
    of_residuals = (1 - r_squared) ** 2 / regression.x.df
    return regressed, square_root((of_covariates / (regression.x.nobs - 1) + of_residuals) / 2)


class _WithStandardized(ExtendedVocabulary):
    """A linear model's vocabulary, with a name `Std[...]` for each slope."""

    def __init__(self, base: Vocabulary, slopes: list[str], centred: set[str]) -> None:
        super().__init__(base, [f"Std[{name}]" for name in slopes])
        self._slopes = slopes
        self._centred = centred
        self.aliases = base.aliases

    def lookup(self, name: str) -> Expression | None:
        expression = self.resolve(name)
        if not name.startswith("Std["):
            self._base.lookup(name)  # for its warnings
        elif expression is not None:
            slope = self._slopes[int(expression.coefficients.argmax()) - len(self._base.parameters)]
            if terms := listing((term for term in self._slopes if self._moderates(term, slope)), 3):
                warn(
                    "ambiguous name",
                    f"{slope} is also in an interaction or power ({terms}), so {name} is its slope where the other "
                    "variable is 0 or at its reference level. That can have the opposite sign of its effect. Centre "
                    "the variables, or use Slope[...].",
                )
        return expression

    def _moderates(self, term: str, slope: str) -> bool:
        """Return whether the term makes the coefficient `slope` depend on something whose mean is not 0."""
        parts = term.split(":")
        is_other_raw_power = "raw" in slope and term != slope and term.rpartition("[")[0] == slope.rpartition("[")[0]
        if is_other_raw_power:
            return True
        if set(slope.split(":")) < set(parts):
            return ":".join(part for part in parts if part not in slope.split(":")) not in self._centred
        is_product = term.startswith("I(") and re.search(r"[*^]", term) is not None
        variables = set(re.findall(r"[^\W\d][\w.]*", term[1:]))
        moderators = variables - {slope} or {slope}  # in a power, the variable moderates itself
        return is_product and slope in variables and not moderators <= self._centred

    def resolve(self, name: str) -> Expression | None:
        kind, parts = split_name(name) or ("", [])
        inner = ",".join(parts).strip().strip("`")
        if kind == "Std" and (full := normalized(f"Std[{inner}]")) in self._positions:
            return super().resolve(full)
        if kind == "Std" and (translation := self._base.translated(inner)):
            return super().resolve(normalized(f"Std[{translation}]"))
        expression = self._base.resolve(name)
        if expression is None and kind == "Std":
            raise HypothesisError(
                f"Std takes a coefficient's name.{suggestion(inner, self._slopes)} They are: {listing(self._slopes)}."
            )
        return None if expression is None else self.padded(expression)
