"""The multivariate regression `Y = X B + E` of people who have every occasion. Its estimates have `(X'X)^-1 (x) S`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from ..._arrays import Array, as_divisor, gram, independent_rows, norms, triangular
from ...errors import DataError
from ...estimation.covariance.degrees import MatchedDf, SeparateVariances, orthonormal_rows
from ...estimation.regression.least_squares import LeastSquares
from ...inference.estimates import Df, Estimates, Likelihood
from ...inference.model import Gaps
from .layout import Layout

NO_VARIANCE = "The outcome does not vary within groups at any occasion. Check that it is the right column."


def between_design(layout: Layout, group: Array, z: Array) -> LeastSquares:
    """Return the design of the groups' indicators and the covariates. An empty group leaves a gap at every occasion."""
    x = np.hstack([group[:, None] == np.arange(len(layout.groups)), z])
    has_rows = np.append(np.bincount(group, minlength=len(layout.groups)) > 0, np.ones(z.shape[1], dtype=bool))
    if len(x) <= has_rows.sum():
        raise DataError(
            f"{len(x)} people leave no degrees of freedom for {has_rows.sum()} groups and covariates. Use fewer of "
            "those; or, if incomplete people were dropped, missing='fiml'."
        )
    design = LeastSquares.of(x[:, has_rows])
    for (name, mean), error in zip(layout.covariate_means.items(), norms(design.bread)[-z.shape[1] :], strict=False):
        varies_by_rounding_alone = not error or 1 / error <= 1e-12 * np.sqrt(len(x)) * abs(mean)
        if varies_by_rounding_alone:
            raise DataError(f"{name} is constant within groups, or a linear function of other covariates. Remove it.")
    if has_rows.all():
        return design
    count = len(layout.occasions)
    empty = np.flatnonzero(~has_rows)
    reasons = [f"No one has {layout.groups[row]}: name groups that were observed." for row in empty.repeat(count)]
    identity = np.eye(len(has_rows))
    gaps = Gaps(np.kron(identity[:, empty], np.eye(count)), reasons)
    return LeastSquares(design.basis, design.triangle @ identity[has_rows], identity[:, has_rows] @ design.bread, gaps)


def shares_variance(jacobian: Array, occasions: int, *, is_symmetric: bool) -> bool:
    """Return whether the rows rest on one variance.

    They do if they use a single combination of the occasions; or under compound symmetry only contrasts, or only means.
    """
    contrasts = jacobian.reshape(-1, occasions)
    if not is_symmetric:
        return _are_multiples_of_one(contrasts)
    unit = _directions(contrasts)
    are_contrasts = (abs(unit.sum(axis=1)) < 1e-9).all()
    are_means = (np.ptp(unit, axis=1) < 1e-9).all()
    return bool(are_contrasts or are_means)


def _directions(vectors: Array) -> Array:
    """Return the vectors that are not 0, scaled to length 1."""
    lengths = norms(vectors)
    is_used = lengths > 1e-12 * lengths[lengths.argmax()]
    return np.asarray(vectors[is_used] / lengths[is_used, None])


def _are_multiples_of_one(vectors: Array) -> bool:
    """Return whether the vectors lie on one line through 0, up to rounding."""
    unit = _directions(vectors)
    if len(unit) < 2:
        return True
    orthogonal_to_first = unit - (unit @ unit[0])[:, None] * unit[0]
    return bool(abs(orthogonal_to_first).max() < 1e-9)


@dataclass(frozen=True, eq=False, kw_only=True)
class _SymmetricDf(SeparateVariances):
    """The degrees of freedom under compound symmetry, which has one variance for means and one for contrasts."""

    occasions: int

    def shares_variance(self, jacobian: Array) -> bool:
        return shares_variance(jacobian, self.occasions, is_symmetric=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class _UnstructuredDf(MatchedDf):
    """The degrees of freedom under an unstructured covariance `S`, which match the variance of the rows' covariance.

    With row `s` as a table `A_s` in coordinates in which `S = I`, the covariance of rows `s` and `t` is `tr(A_s S
    A_t')`. For a Wishart `S` its variance is `(tr(M M') + tr(M M)) / df`, with `M = A_t' A_s`.
    """

    occasions: int
    terms: int

    def shares_variance(self, jacobian: Array) -> bool:
        return shares_variance(jacobian, self.occasions, is_symmetric=False)

    def is_nominal_for(self, jacobian: Array) -> bool:
        """Return whether the residual df are exact, as for one combination of the groups or of the occasions."""
        tables = jacobian[0].reshape(jacobian.shape[1], -1, self.occasions)
        return _are_multiples_of_one(tables.mT.reshape(-1, tables.shape[1])) or self.shares_variance(jacobian[0])

    def __call__(self, jacobian: Array, root: Array) -> Array:
        is_exact = self.is_nominal_for(jacobian)
        return np.full(len(jacobian), float(self.nominal)) if is_exact else super().__call__(jacobian, root)

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        """Return the sum of the variances of all entries of the standardised rows' estimated covariance."""
        tables = orthonormal_rows(jacobian, root)
        tables = tables.reshape(len(tables), jacobian.shape[1], self.terms, -1)
        sum_tr_mmt = (gram(tables).sum(axis=1) ** 2).sum(axis=(1, 2))
        narrow = tables if self.terms <= tables.shape[3] else tables.mT
        products = gram(narrow.reshape(len(tables), -1, narrow.shape[3])).reshape(-1, *narrow.shape[1:3] * 2)
        # The axes are the batch, the rows s and t, and the lines i and j of their tables.
        sum_tr_mm = np.einsum("bsitj,bsjti->b", products, products)
        return np.asarray((sum_tr_mmt + sum_tr_mm) / self.nominal)


@dataclass(frozen=True, eq=False)
class MultivariateRegression:
    """The regression of all occasions on one between-subject design."""

    design: LeastSquares
    occasions: int
    is_symmetric: bool
    """Whether there is compound symmetry: one variance for people's means, and one for all contrasts of occasions."""

    @cached_property
    def _axes(self) -> Array:
        """An orthonormal basis of the occasions, in columns: the mean, and then Helmert contrasts."""
        return np.asarray(helmert(self.occasions, full=True).T)

    def fit(self, y: Array) -> tuple[Array, Array]:
        """Return the coefficients, and factors of the residuals' cross-products, for a batch of outcomes."""
        coefficients, residuals = self.design.fit(y)
        return coefficients, triangular(residuals).mT

    def structured(self, factor: Array) -> Array:
        """Return a covariance factor in the model's structure.

        Compound symmetry averages the contrasts' variances and drops their covariances. Otherwise nothing changes.
        """
        if not self.is_symmetric:
            return factor
        variances = norms(self._axes.T @ factor) ** 2
        variances[:, 1:] = variances[:, 1:].mean(axis=1, keepdims=True)
        return np.asarray(self._axes * np.sqrt(variances)[:, None, :])

    def estimates(self, coefficients: Array, residual_factor: Array, *, has_likelihood: bool) -> Estimates:
        """Return the coefficients as `Estimates`, with the covariance `(X'X)^-1 (x) S` and its degrees of freedom."""
        df = self.design.df
        terms = self.design.bread.shape[1]
        factor = self.structured(residual_factor) / np.sqrt(df)
        theta = coefficients.reshape(len(coefficients), -1)
        root = np.einsum("pk,btc->bptkc", self.design.bread, factor).reshape(*theta.shape, -1)
        likelihood = Likelihood(_Likelihood(self, coefficients, residual_factor) if has_likelihood else None)
        rule: Df = _UnstructuredDf(df, is_wishart=True, occasions=self.occasions, terms=terms)
        if self.is_symmetric:
            is_contrast = np.tile(np.arange(self.occasions) > 0, terms)
            within_df = df * (self.occasions - 1)
            source_df = np.where(is_contrast, within_df, df)[None]
            rule = _SymmetricDf(within_df, source=is_contrast, source_df=source_df, occasions=self.occasions)
        return Estimates(theta, root, rule, likelihood)

    def is_regular(self, residual_factor: Array) -> bool:
        """Return whether the estimated covariance has an inverse, and so the likelihood a maximum."""
        factor = self.structured(residual_factor)[0]
        rank = len(independent_rows(factor / as_divisor(norms(factor))[:, None], 1e-7))
        return rank == self.occasions

    @property
    def n_variances(self) -> int:
        return 2 if self.is_symmetric else self.occasions * (self.occasions + 1) // 2


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The normal profile log-likelihood of `B`, at `Sigma = (R'R + D'X'X D) / n`: residuals `R`, `D = B - estimate`."""

    regression: MultivariateRegression
    estimate: Array
    residual_factor: Array

    def _at(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the maximum-likelihood `Sigma` at `theta`, and the change `D` times the triangular factor of `X`."""
        design = self.regression.design
        change = design.triangle @ (theta.reshape(-1, *self.estimate.shape[1:]) - self.estimate[which])
        factor = self.regression.structured(np.concatenate([self.residual_factor[which], change.mT], axis=2))
        return gram(factor) / design.nobs, change

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the profile log-likelihood of the replications `which` at `theta`, and its gradient."""
        design = self.regression.design
        cov, change = self._at(theta, which)
        value = -design.nobs * (np.linalg.slogdet(2 * np.pi * cov)[1] + self.regression.occasions) / 2
        gradient = -design.triangle.T @ np.linalg.solve(cov, change.mT).mT
        return value, gradient.reshape(theta.shape)

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return `root' I root`, for the expected information `I = X'X (x) Sigma^-1` at `theta`."""
        whitener = np.linalg.inv(np.linalg.cholesky(self._at(theta, which)[0]))
        columns = root.mT.reshape(len(root), root.shape[2], *self.estimate.shape[1:])
        whitened = self.regression.design.triangle @ columns @ whitener.mT[:, None]
        return gram(whitened.reshape(*whitened.shape[:2], -1))
