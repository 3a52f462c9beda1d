"""A linear regression as a model for the core: estimates, likelihood, and draws under the null."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, gram, indices, norms, positive, triangular
from .._options import listing
from ..errors import DataError
from ..inference.model import Errors, Estimates, Gaps, Model, SamplingPlan, batch_size, stack
from ..language.vocabulary import Vocabulary
from .aliasing import aliased_columns
from .disturbances import describe_errors, draw_errors, restored
from .sandwich import ROBUST, blind_spots, inflation, meat_root


def design_gaps(triangle: Array, names: Sequence[str]) -> tuple[list[int], Gaps | None]:
    """The columns to estimate, and what is left open, from a design or its triangular factor."""
    kept, aliased, directions = aliased_columns(triangle, 1e-10)
    reasons = []
    for index, direction in zip(aliased, directions.T, strict=True):
        others = listing(names[other] for other in indices(direction) if other != index)
        cause = f"is a linear function of {others}" if others else "is 0 in every row"
        reasons.append(f"The column {names[index]} {cause}: remove a term, or test a combination that is estimable.")
    return kept, Gaps(directions, reasons) if aliased else None


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Normal errors, with their variance re-estimated at each value of the coefficients."""

    triangle: Array
    peak: Array
    squares: Array
    nobs: int
    constant: float

    def _variance(self, theta: Array, which: Array) -> tuple[Array, Array]:
        apart = (theta - self.peak[which]) @ self.triangle.T
        return (self.squares[which] + norms(apart) ** 2) / self.nobs, apart

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        variance, apart = self._variance(theta, which)
        return self.constant - self.nobs * (np.log(2 * np.pi * variance) + 1) / 2, -apart @ self.triangle / variance[
            :, None
        ]

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return np.asarray(gram((self.triangle @ root).mT) / self._variance(theta, which)[0][:, None, None])


@dataclass(frozen=True, eq=False)
class Regression:
    """Rows already multiplied by the square roots of their weights."""

    basis: Array
    """Orthonormal columns that span the design."""
    triangle: Array
    """The design is `basis @ triangle`."""
    bread: Array
    """Takes coordinates in `basis` to coefficients."""
    residuals: Array
    estimator: str
    variance: str
    cluster: Array | None
    constant: float
    """What the weights add to the log-likelihood."""

    @property
    def df(self) -> int:
        return int(np.subtract(*self.basis.shape))

    @cached_property
    def leverage(self) -> Array:
        return norms(self.basis) ** 2

    def pooled(self, theta: Array, squares: Array) -> Estimates:
        nobs, ols = len(self.basis), self.estimator == "ols"
        likelihood = _Likelihood(self.triangle, theta, squares, nobs, self.constant)
        scale, everything = np.sqrt(squares / (self.df if ols else nobs)), np.ones(theta.shape[1], dtype=bool)
        return Estimates(theta, self.bread[None], self.df if ols else np.inf, scale, (), None, likelihood, everything)

    def meat(self, residuals: Array) -> Array:
        errors = residuals * inflation(self.variance, self.leverage, self.basis.shape[1], self.cluster is not None)
        return meat_root(lambda part: self.basis[part] * errors[part, None], len(errors), self.cluster)

    def robust(self, theta: Array, meat: Array) -> Estimates:
        df = self.df if self.cluster is None else self.cluster.max()
        return Estimates(theta[None], (self.bread @ meat)[None], float(df) if self.estimator == "ols" else np.inf)

    def plan(self, errors: Errors, needs_likelihood: bool) -> SamplingPlan:
        text, plain = describe_errors(errors, self.cluster is not None), self.variance not in ROBUST
        numbers = self.bread.size + (0 if plain and errors == "normal" else len(self.basis))
        return SamplingPlan(text, batch_size(numbers), 9999 if plain else 1999)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        (nobs, rank), sd = self.basis.shape, norms(self.residuals) / np.sqrt(self.df)
        if errors == "normal" and self.variance not in ROBUST:
            drawn = theta + sd * rng.standard_normal((size, rank)) @ self.bread.T
            return [self.pooled(drawn, sd**2 * rng.chisquare(self.df, size))]
        rows = np.broadcast_to(np.arange(nobs), (size, nobs))
        noise = draw_errors(errors, rng, rows, restored(self.residuals, self.leverage), np.full(nobs, sd), self.cluster)
        along = noise @ self.basis
        drawn, residuals = theta + along @ self.bread.T, noise - along @ self.basis.T
        # In tiny groups resampled errors can all be equal, which leaves no variance to estimate.
        if self.variance in ROBUST:
            meats = np.array([self.meat(each) for each in (self.residuals, *residuals)])
            ranks = np.linalg.matrix_rank(meats, tol=1e-6 * sd)
            return stack([self.robust(drawn[index], meats[index + 1]) for index in indices(ranks[1:] >= ranks[0])])
        usable = norms(residuals) > 1e-8 * sd
        return [self.pooled(drawn[usable], norms(residuals[usable]) ** 2)] if usable.any() else []


@dataclass(frozen=True, eq=False)
class _Balanced:
    """The covariance factor if all groups had the average size."""

    regression: Regression
    groups: Array

    def __call__(self) -> Array:
        own, sizes = self.regression, np.bincount(self.groups)
        weighted = own.basis * np.sqrt(sizes.mean() / sizes[self.groups])[:, None]
        sd = norms(own.residuals) / np.sqrt(own.df if own.estimator == "ols" else len(self.groups))
        return np.asarray(own.bread @ np.linalg.inv(triangular(weighted)) * sd)


def linear_model(
    title: str,
    vocabulary: Vocabulary,
    x: Array,
    y: Array,
    *,
    estimator: str = "ols",
    variance: str = "pooled",
    cluster: Array | None = None,
    constant: float = 0.0,
    groups: Array | None = None,
) -> Model:
    """`groups` are those of an analysis of variance or covariance, for the prior of a Bayes factor."""
    whole, factor = np.linalg.qr(x)
    kept, gaps = design_gaps(factor, vocabulary.parameters)
    if not 0 < len(kept) < len(y):
        raise DataError(
            f"{len(y)} rows leave no residual degrees of freedom for {len(kept)} coefficients. Use fewer terms."
        )
    rotation, square = np.linalg.qr(factor[:, kept])
    basis, bread = whole @ rotation, np.zeros((x.shape[1], len(kept)))
    bread[kept] = np.linalg.inv(square)
    theta, residuals = bread @ (basis.T @ y), y - basis @ (basis.T @ y)
    if norms(residuals) <= 1e-13 * positive(norms(y)):
        raise DataError("The outcome has no residual variance: the terms predict it exactly. Check the formula.")
    regression = Regression(basis, rotation.T @ factor, bread, residuals, estimator, variance, cluster, constant)
    if variance not in ROBUST:
        estimates = regression.pooled(theta[None], norms(residuals[None]) ** 2).dense()
    else:
        estimates = regression.robust(theta, regression.meat(residuals))
        gaps = blind_spots(basis.__getitem__, regression.leverage, cluster, bread, gaps)
    model = Model(title, vocabulary, estimates, len(y), sampler=regression, gaps=gaps, n_parameters=len(kept) + 1)
    if variance in ROBUST:
        return replace(model, no_likelihood="robust errors, clusters and sampling weights do not come from one")
    return replace(
        model,
        maximum_likelihood=estimator == "ml",
        balanced_root=None if groups is None else _Balanced(regression, groups),
    )
