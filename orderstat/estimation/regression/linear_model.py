"""A linear regression as a model for the core: estimates, likelihood, and draws under the null."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..._arrays import ROUNDING, Array, as_divisor, gram, lower_root, norms
from ...errors import DataError
from ...frames.selection import Selection
from ...inference.estimates import Df, Estimates, Likelihood, Scale
from ...inference.model import SANDWICH, Description, Model
from ...inference.sampling import Errors, Sampler, SamplingPlan, batch_size
from ...language.vocabulary import Vocabulary
from ..abilities import Abilities
from ..covariance.clusters import Clusters, compact
from ..covariance.sandwich import inflation, meat_root, weighted_products, with_single_unit_gaps
from ..options import ROBUST
from ..simulation.error_draws import draw_errors, unshrunk
from ..simulation.permutation import PermutationSampler, exchangeable_blocks
from ..simulation.wild import WILD_CLUSTER_DRAWS, WildClusterSampler
from .least_squares import LeastSquares


@dataclass(frozen=True, eq=False)
class Regression:
    """The least-squares fit to one outcome. Each row of `x`, and its residual, is multiplied by its `root_weights`.

    In a table of frequencies, it is multiplied by the root of its frequency instead.
    """

    x: LeastSquares
    coefficients: Array
    residuals: Array
    root_weights: Array

    @classmethod
    def of(
        cls,
        design: Array,
        y: Array,
        names: Sequence[str],
        weights: Array | None = None,
        frequencies: Array | None = None,
    ) -> "Regression":
        """Fit the outcome by least squares, and refuse a fit that leaves no residual variance."""
        root_weights = np.ones(len(y)) if weights is None else np.sqrt(weights)
        scale = root_weights if frequencies is None else np.sqrt(frequencies)
        x = LeastSquares.of(design if weights is None and frequencies is None else design * scale[:, None], names)
        x = x if frequencies is None else replace(x, frequencies=frequencies)
        y = y * scale
        if not 0 < x.rank < x.nobs:
            raise DataError(
                f"{x.nobs} rows leave no residual degrees of freedom for {x.rank} coefficients. Use fewer terms."
            )
        coefficients, residuals = x.fit(y)
        if norms(residuals) <= ROUNDING * as_divisor(norms(y)):
            raise DataError("The outcome has no residual variance: the terms predict it exactly. Check the formula.")
        return cls(x, coefficients, residuals, root_weights)

    @cached_property
    def sd(self) -> float:
        """The residual standard deviation, on the residual degrees of freedom."""
        return float(norms(self.residuals) / np.sqrt(self.x.df))

    def permutations(self, jacobian: Array, estimate: Callable[[Array, Array], list[Estimates]]) -> Sampler:
        """Return the sampler that shuffles outcomes among the rows that the null hypothesis makes alike.

        `estimate` takes the coefficients and residuals of a batch of shuffles.
        """
        x = self.x
        blocks = exchangeable_blocks(x.basis @ x.triangle, np.ones(x.nobs), jacobian)
        return PermutationSampler(blocks, partial(self._shuffled, estimate), batch_size(x.bread.size + x.nobs))

    def _shuffled(self, estimate: Callable[[Array, Array], list[Estimates]], rows: Array) -> list[Estimates]:
        """Return the estimates from a batch of shuffles, in which each row gets the outcome of its entry in `rows`."""
        y = self.x.basis @ (self.x.triangle @ self.coefficients) + self.residuals
        change, residuals = self.x.fit((y[rows] - y).T)
        return estimate(self.coefficients + change.T, self.residuals + residuals.T)

    def refitted(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the coefficients and residuals of `size` outcomes that are drawn about the fit of `theta`."""
        rows = np.broadcast_to(np.arange(self.x.nobs), (size, self.x.nobs))
        noise = draw_errors(errors, rng, rows, unshrunk(self.residuals, self.x.leverage), np.full(self.x.nobs, self.sd))
        change, residuals = self.x.fit(noise.T)
        return theta + change.T, residuals.T


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The normal profile log-likelihood of the coefficients, `constant - n (log(2 pi RSS(theta) / n) + 1) / 2`."""

    triangle: Array
    estimate: Array
    squares: Array
    nobs: int
    constant: float

    def _variance(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return `RSS(theta) / n`, and the change in the fitted values that adds to the smallest RSS."""
        change = (theta - self.estimate[which]) @ self.triangle.T
        return (self.squares[which] + norms(change) ** 2) / self.nobs, change

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the normal profile log-likelihoods, and their gradients `-X'X (theta - estimate) / (RSS / n)`."""
        variance, change = self._variance(theta, which)
        value = self.constant - self.nobs * (np.log(2 * np.pi * variance) + 1) / 2
        gradient = -change @ self.triangle / variance[:, None]
        return value, gradient

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        variance = self._variance(theta, which)[0]
        return np.asarray(gram((self.triangle @ root).mT) / variance[:, None, None])


@dataclass(frozen=True, eq=False)
class _Pooled:
    """The estimates and null draws under one error variance, with `Cov = s^2 (X'X)^-1`."""

    regression: Regression
    by_likelihood: bool
    constant: float

    @property
    def divisor(self) -> int:
        return self.regression.x.nobs if self.by_likelihood else self.regression.x.df

    def estimates(self, theta: Array, squares: Array) -> Estimates:
        """Return the estimates for a batch of coefficients and their residual sums of squares."""
        regression = self.regression
        function = _Likelihood(regression.x.triangle, theta, squares, regression.x.nobs, self.constant)
        return Estimates(
            theta=theta,
            root=regression.x.bread[None],
            df=Df(np.inf if self.by_likelihood else regression.x.df),
            likelihood=Likelihood(function, least_squares=np.ones(theta.shape[1], dtype=bool)),
            scale=Scale(np.sqrt(squares / self.divisor)),
        )

    plan = SamplingPlan()

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        drawn_rows = 0 if errors == "normal" else self.regression.x.nobs
        return batch_size(self.regression.x.bread.size + drawn_rows)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Draw `size` replications about `theta`, and return those that leave a residual variance."""
        regression = self.regression
        if errors == "normal":  # the sufficient statistics have known distributions
            drawn = theta + regression.sd * rng.standard_normal((size, regression.x.rank)) @ regression.x.bread.T
            return [self.estimates(drawn, regression.sd**2 * rng.chisquare(regression.x.df, size))]
        drawn, residuals = regression.refitted(theta, size, errors, rng)
        # In tiny groups resampled errors can all be equal, which leaves no variance to estimate.
        varies = norms(residuals) > 1e-8 * regression.sd
        return [self.estimates(drawn[varies], norms(residuals[varies]) ** 2)] if varies.any() else []

    def permutations(self, jacobian: Array) -> Sampler:
        return self.regression.permutations(jacobian, self._of_shuffles)

    def _of_shuffles(self, theta: Array, residuals: Array) -> list[Estimates]:
        # A shuffle that separates the groups perfectly is as extreme as can be, and must count.
        return [self.estimates(theta, np.maximum(norms(residuals) ** 2, 1e-12 * self.regression.sd**2))]

    def balanced_root(self, groups: Array) -> Array:
        """Return a factor of the covariance that the coefficients would have in equally large groups."""
        bread = self.regression.x.balanced_bread(groups)
        return np.asarray(bread * norms(self.regression.residuals) / np.sqrt(self.divisor))


@dataclass(frozen=True, eq=False)
class _Robust:
    """The estimates and null draws under HC0 to HC3 (MacKinnon and White 1985).

    The covariance is `(X'X)^-1 X' diag(e^2) X (X'X)^-1`, for inflated residuals `e`.
    """

    regression: Regression
    variance: str
    df: Df

    def _inflated(self, residuals: Array) -> Array:
        x = self.regression.x
        return residuals * inflation(self.variance, x.leverage, x.nobs, x.rank)

    def observed(self) -> Estimates:
        """Return the observed data's coefficients, with their sandwich covariance."""
        x = self.regression.x
        residuals = self._inflated(self.regression.residuals)
        residuals = residuals if x.frequencies is None else residuals / np.sqrt(x.frequencies)
        meat = meat_root(lambda part: x.basis[part] * residuals[part, None], len(residuals), None)
        return Estimates(self.regression.coefficients[None], x.bread @ meat[None], self.df)

    plan = SamplingPlan(default_draws=1999)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(self.regression.x.bread.size + self.regression.x.nobs)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        return self._estimates(*self.regression.refitted(theta, size, errors, rng))

    def permutations(self, jacobian: Array) -> Sampler:
        """Return the sampler of the studentized permutation test (Chung and Romano 2013)."""
        return self.regression.permutations(jacobian, self._estimates)

    def _estimates(self, drawn: Array, residuals: Array) -> list[Estimates]:
        """Return the draws with their sandwiches, leaving out any whose meat has less rank than the observed one."""
        basis = self.regression.x.basis[None]
        squares = self._inflated(np.vstack([self.regression.residuals, residuals])) ** 2
        meats = lower_root(weighted_products(squares, basis, basis))
        is_nonzero_pivot = np.einsum("bii->bi", meats) > 1e-6 * self.regression.sd
        ranks = is_nonzero_pivot.sum(axis=1)
        usable = ranks[1:] >= ranks[0]
        return [Estimates(drawn[usable], self.regression.x.bread @ meats[1:][usable], self.df)] if usable.any() else []


def least_squares_abilities(variance: str, *, is_weighted: bool, is_clustered: bool) -> Abilities:
    """Return what a least-squares fit can do. Weighted, whitened or clustered rows are not exchangeable."""
    if variance not in ROBUST:
        return Abilities(_Pooled.plan, can_permute=not is_weighted)
    if is_clustered:
        return Abilities(WILD_CLUSTER_DRAWS, SANDWICH)
    return Abilities(_Robust.plan, SANDWICH, can_permute=not is_weighted)


def pooled_model(
    title: str,
    vocabulary: Vocabulary,
    regression: Regression,
    estimator: str,
    groups: Array | None,
    constant: float,
    *,
    is_weighted: bool = False,
) -> Model:
    """Return the model of a least-squares fit with one error variance.

    `groups` are those of an analysis of variance or covariance, for the prior of a Bayes factor. `constant` is what
    weights add to the log-likelihood.
    """
    abilities = least_squares_abilities("pooled", is_weighted=is_weighted, is_clustered=False)
    by_likelihood = estimator == "ml"
    pooled = _Pooled(regression, by_likelihood, constant)
    balanced = None if groups is None else partial(pooled.balanced_root, groups)
    return Model(
        vocabulary,
        pooled.estimates(regression.coefficients[None], norms(regression.residuals[None]) ** 2).dense(),
        Description(title, regression.x.nobs),
        abilities.methods(maximum_likelihood=by_likelihood, n_parameters=regression.x.rank + 1, balanced_root=balanced),
        abilities.simulation(pooled, pooled.permutations),
        regression.x.gaps,
    )


def robust_model(
    title: str, vocabulary: Vocabulary, regression: Regression, estimator: str, variance: str, rows: Selection
) -> Model:
    """Return the model of a least-squares fit with a sandwich covariance, clustered if the rows have clusters."""
    x = regression.x
    df = np.inf if estimator == "ml" else x.df
    abilities = least_squares_abilities(
        variance, is_weighted=rows.weights is not None, is_clustered=rows.clusters is not None
    )
    if rows.clusters is None:
        robust = _Robust(regression, variance, Df(float(df)))
        estimates = robust.observed()
        simulation = abilities.simulation(robust, robust.permutations)
    else:
        scale = regression.root_weights
        residuals = regression.residuals / scale
        clusters = Clusters.of(
            lambda part: x.basis[part] / scale[part, None], residuals, rows.weights, rows.clusters, variance
        )
        root = compact(x.bread @ clusters.scores.T)
        estimates = Estimates(regression.coefficients[None], root[None], clusters.df(Df(df), x.bread))
        sd = norms(regression.residuals) / np.sqrt(x.df)
        simulation = abilities.simulation(WildClusterSampler(clusters, x.bread, x.triangle, estimates, sd * x.bread))
    return Model(
        vocabulary,
        estimates,
        Description(title, x.nobs),
        abilities.methods(),
        simulation,
        with_single_unit_gaps(x.basis.__getitem__, x.leverage, rows.clusters, x.bread, x.gaps),
    )


def with_hc3(model: Model, regression: Regression) -> Callable[[], Model]:
    """Return a function that builds a pooled model again with HC3 errors, for its second opinion."""
    estimator = "ml" if np.isinf(model.estimates.df.nominal) else "ols"
    weights = None if np.ptp(regression.root_weights) == 0 else regression.root_weights**2
    rows = Selection(slice(None), weights, None, "")
    return partial(robust_model, model.description.title, model.vocabulary, regression, estimator, "HC3", rows)


def single_factor(x: Array, names: Sequence[str], factors: Sequence[str]) -> Array | None:
    """Return each row's group if the design has just one categorical factor, and otherwise `None`."""
    if len(factors) != 1:
        return None
    columns = [index for index, name in enumerate(names) if name.startswith(f"{factors[0]}[") and name.endswith("]")]
    if not columns:
        return None
    groups = np.zeros(len(x), dtype=np.int64)
    for column in columns:  # as np.unique(axis=0) would find them, but without sorting whole rows
        codes, values = pd.factorize(x[:, column])
        groups = pd.factorize(groups * len(values) + codes)[0]
    return groups
