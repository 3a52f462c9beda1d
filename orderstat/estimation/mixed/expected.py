"""What a mixed model is expected to give, from its design and its true variances alone.

The outcome has the covariance `V = W^-1 + Z G Z'`, which is linear in the variance parameters. So their information
under REML, `tr(P V_i P V_j) / 2`, is minus half the Hessian of `log det V + log det X'V^-1 X`, and needs no data.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._arrays import Array, as_divisor, correlation, gram, lower_root
from .design import RandomDesign, Term
from .laplace import WorkingModel
from .model import RandomEffects

_STEP = 1e-3
"""The step of the forward differences, as a share of the variance of a single unit's estimate. A longer one has more
error of truncation, and a shorter one more of rounding."""
_NEAR_ZERO = 0.6
"""The distance from 0, in standard errors, within which a variance is estimated as 0 in over a quarter of studies."""


class ExpectedErrors(NamedTuple):
    cov: Array
    """The covariance of the fixed effects."""
    changes: Array
    """The change in the fixed effects' covariance along each independent error of the variance parameters."""
    near_zero: Array
    """The change in the fixed effects' covariance for one standard error of each variance that is near 0."""


class _Variances(NamedTuple):
    """A random term in coordinates in which its effects are independent, and their estimates have a variance of 1."""

    term: Term
    values: Array
    directions: Array
    """One rank-one matrix for each parameter. A step along it leaves the covariance positive semidefinite."""

    @classmethod
    def of(cls, effects: RandomEffects, cov: Array, weights: Array) -> "_Variances":
        """Return the term in these coordinates, from its effects' true covariance `cov` and the rows' weights."""
        scaling = effects.scaling()
        columns = effects.columns @ scaling
        cov = np.linalg.solve(scaling, np.linalg.solve(scaling, cov).T)
        of_estimates = cov + np.linalg.inv((columns.T * weights) @ columns / effects.n_units)
        if effects.is_correlated:
            values, axes = eigh(cov, of_estimates)
            columns = columns @ of_estimates @ axes
        else:
            values = np.diag(cov) / np.diag(of_estimates)
            columns = columns * np.sqrt(np.diag(of_estimates))
        identity = np.eye(len(cov))
        pairs = [first + second for first, second in combinations(identity, 2) if effects.is_correlated]
        directions = gram(np.array([*identity, *pairs])[..., None])
        return cls(Term.of(effects.codes, columns, effects.is_correlated), np.maximum(values, 0), directions)

    def components(self, moves: Array) -> Array:
        """Return the free entries of `L`, after these moves along the directions."""
        factor = lower_root(np.diag(self.values) + np.tensordot(moves, self.directions, 1))
        return np.asarray(factor[self.term.slots >= 0])


def expected_errors(
    effects: Sequence[RandomEffects], covariances: Sequence[Array], x: Array, weights: Array, *, has_dispersion: bool
) -> ExpectedErrors:
    """Return the fixed effects' expected covariance, and what Satterthwaite's degrees of freedom need.

    `weights` are one over the rows' residual variances. Where those are estimated, they have one more parameter.
    """
    terms = [_Variances.of(term, cov, weights) for term, cov in zip(effects, covariances, strict=True)]
    design = RandomDesign([variances.term for variances in terms])
    counts = [len(variances.directions) for variances in terms]
    n_units = np.repeat([*(term.n_units for term in effects), len(x)], [*counts, int(has_dispersion)])

    def at(moves: Array) -> tuple[float, Array]:
        """Return `log det V + log det X'V^-1 X` up to a constant, and the fixed effects' covariance."""
        *of_terms, of_residuals = np.split(moves, np.cumsum(counts))
        components = np.concatenate([term.components(move) for term, move in zip(terms, of_terms, strict=True)])
        model = WorkingModel(design, x, components, weights / (1 + of_residuals.sum()))
        log_det_v = model.precision.log_determinant + len(x) * np.log1p(of_residuals.sum())
        return log_det_v - np.linalg.slogdet(model.cov)[1], model.cov

    cov, slopes, error_factor = _by_differences(at, n_units)
    changes = np.tensordot(error_factor.T, slopes, 1)
    near_zero = _changes_near_zero(terms, slopes, error_factor)
    return ExpectedErrors(cov, changes, np.reshape(near_zero, (-1, *cov.shape)))


def _by_differences(at: Callable[[Array], tuple[float, Array]], n_units: Array) -> tuple[Array, Array, Array]:
    """Return the fixed effects' covariance, its slopes by the variances, and a factor of the variances' covariance.

    `at` takes moves of the variance parameters to `log det V + log det X'V^-1 X` and the fixed effects' covariance.
    `n_units` has the number of units behind each parameter.
    """
    origin, cov = at(np.zeros(len(n_units)))
    # Where another term's variance dwarfs this one's, a step has to be longer to be seen at all.
    shares = np.array([at(step)[0] - origin for step in _STEP * np.eye(len(n_units))]) / _STEP / n_units
    lengths = _STEP / np.clip(shares, 1e-8, None)
    steps = np.diag(lengths)

    after_steps = [at(step) for step in steps]
    moved = np.array([log_det for log_det, _ in after_steps])
    moved_cov = np.array([cov_there for _, cov_there in after_steps])
    slopes = (moved_cov - cov) / lengths[:, None, None]

    information = np.empty(steps.shape)
    for i, j in combinations_with_replacement(range(len(steps)), 2):
        moved_twice = at(steps[i] + steps[j])[0]
        information[i, j] = information[j, i] = (moved[i] + moved[j] - moved_twice - origin) / 2
    return cov, slopes, lengths[:, None] * _inverse_root(information)


def _changes_near_zero(terms: Sequence[_Variances], slopes: Array, error_factor: Array) -> list[Array]:
    """Return the change in the fixed effects' covariance for one standard error of each variance that is near 0."""
    changes = []
    start = 0
    for variances in terms:
        stop = start + len(variances.directions)
        to_variances = np.einsum("dii->id", variances.directions)
        standard_errors = np.linalg.norm(to_variances @ error_factor[start:stop], axis=1)
        is_near_zero = variances.values < _NEAR_ZERO * standard_errors
        changes += [standard_errors[i] * slopes[start + i] for i in np.flatnonzero(is_near_zero)]
        start = stop
    return changes


def _inverse_root(information: Array) -> Array:
    """Return a factor of the inverse information, in the directions that the design determines.

    Those are the ones whose information exceeds the error of the differences.
    """
    is_informed = np.diag(information) > 1e-2 * _STEP**2
    scaled, sizes = correlation(information * np.outer(is_informed, is_informed))
    values, axes = np.linalg.eigh(scaled)
    is_kept = values > 3 * _STEP
    return np.asarray(axes[:, is_kept] / np.sqrt(values[is_kept]) / as_divisor(sizes)[:, None])
