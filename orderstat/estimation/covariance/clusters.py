"""Cluster sandwiches for small samples: CR2, its degrees of freedom, and the wild cluster bootstrap.

CR2 (Bell and McCaffrey 2002) multiplies each cluster's residuals by `A_g = Cov(e_g)^(-1/2)`, which makes the sandwich
unbiased if the errors are independent with one variance. In coordinates with `X'WX = I` for the sampling weights `W`,

    Cov(e) = I - U K U',   U = [WX, X],   K = [[0, I], [I, -X'W^2 X]]        (without weights, U = X and K = I).

That differs from the identity only in the span of `U_g`. So each cluster is first replaced by its triangular factor,
which has no more rows than `U` has columns, and nothing afterwards grows with the cluster's size.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._arrays import Array, gram, independent_rows, norms, square_root, triangular
from ...inference.estimates import Df
from ..checks.few_units import FEW_CLUSTERS
from .degrees import MatchedDf
from .sandwich import hc1_factor

_CHUNK = 2_000_000
"""The most entries of the design that are decomposed at once. More would take fewer passes, and more memory."""
_SIX_POINTS = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters' triangular factors, stacked in the order of the clusters."""

    starts: Array
    """The position at which each cluster's rows begin."""
    u: Array
    kernel: Array
    residuals: Array
    adjusted: Array
    """The adjusted design `A_g W X`, so that a cluster's adjusted score is its `adjusted' residuals`."""
    is_cr2: bool

    @classmethod
    def of(
        cls,
        design: Callable[[Array], Array],
        residuals: Array,
        weights: Array | None,
        cluster: Array,
        variance: str,
        rows_used: int | None = None,
    ) -> "Clusters":
        """Reduce each cluster to its triangular factor, and adjust its design for the sandwich `variance`.

        `design` gives rows of `X`. For HC0 and HC1, `A_g` is one constant.
        """
        rank = design(np.zeros(1, dtype=int)).shape[1]
        blocks = _triangular_factors(design, residuals, weights, cluster, rank)
        count = cluster.max() + 1
        factor = np.sqrt(count / (count - 1))
        if variance == "HC1":
            factor *= hc1_factor(rows_used or len(cluster), rank, clustered=True)
        kernel = np.eye(rank) if weights is None else _weighted_kernel(blocks, rank)

        def with_adjusted_design(triangles: Array) -> Array:
            """Return `[A_g W X, U, e]` for each of these clusters' `[U, e]`."""
            weighted = triangles[..., :rank]
            if variance == "CR2":
                adjusted = _inverse_square_root(triangles[..., :-1], kernel) @ weighted
            else:
                adjusted = factor * weighted
            return np.concatenate([adjusted, triangles], axis=2)

        starts, stacked = _in_cluster_order((members, with_adjusted_design(triangles)) for members, triangles in blocks)
        return cls(
            starts,
            u=stacked[:, rank:-1],
            kernel=kernel,
            residuals=stacked[:, -1],
            adjusted=stacked[:, :rank],
            is_cr2=variance == "CR2",
        )

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def rank(self) -> int:
        return int(self.adjusted.shape[1])

    def _by_cluster(self, values: Array, axis: int = 0) -> Array:
        return np.add.reduceat(values, self.starts, axis=axis)

    @cached_property
    def scores(self) -> Array:
        """The clusters' adjusted scores, as `(clusters, rank)`. Their cross-products are the meat."""
        return self._by_cluster(self.adjusted * self.residuals[:, None])

    def df(self, unclustered: Df, bread: Array) -> Df:
        """Return the degrees of freedom: HTZ for CR2, and otherwise the clusters less one.

        Under HC0 and HC1, a fit with infinite ones keeps them. `bread` takes these coordinates to the parameters.
        """
        if self.is_cr2:
            return _ClusterDf(len(self) - 1.0, is_wishart=True, clusters=self, bread=bread)
        return unclustered if np.isinf(unclustered.nominal) else Df(len(self) - 1.0)

    def total_variance(self, contrasts: Array) -> float:
        """Return the sum of `Var(W_st)` for the rows' standardised covariance `W` (Pustejovsky and Tipton 2018).

        With `a_g = A_g W X c` and `b_g = U_g' a_g`, the scores of clusters `g` and `h` have the covariance
        `P_gh = [g = h] a_g' a_g - b_g' K b_h`, and the sum is that of `tr(P_gh P_gh) + tr(P_gh)^2`.
        """
        entries = len(contrasts) * (len(contrasts) + 1)
        a = self.adjusted @ contrasts[independent_rows(contrasts)].T
        if not a.size:
            return entries / (len(self) - 1)
        b = np.stack([self._by_cluster(self.u * column[:, None]) for column in a.T], axis=1)
        kb = b @ self.kernel
        within = self._by_cluster(a[:, :, None] * a[:, None, :])
        shared = kb @ b.mT
        values, vectors = np.linalg.eigh((within - shared).sum(axis=0))
        is_estimable = values > 1e-10 * norms(contrasts).max() ** 2
        if not is_estimable.any():
            return entries / (len(self) - 1)
        standardise = (vectors[:, is_estimable] / np.sqrt(values[is_estimable])).T
        b, kb = standardise @ b, standardise @ kb
        within, shared = (standardise @ matrices @ standardise.T for matrices in (within, shared))
        total = _trace_terms_of_all_pairs(b, kb) + _trace_terms(within - shared) - _trace_terms(shared)
        # Rows that do not involve the coefficients are taken to vary as much as those that do.
        return float(total * entries / (len(standardise) * (len(standardise) + 1)))

    def wild_weights(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the wild bootstrap's weights, as `(size, clusters)`.

        They are random signs. Few clusters have few patterns of signs, so they get Webb's six-point weights.
        """
        points = _SIX_POINTS.ravel() if len(self) < FEW_CLUSTERS else np.array([-1.0, 1.0])
        return points.take(rng.integers(len(points), size=(size, len(self))))

    def wild(self, departure: Array, weights: Array, contrasts: Array) -> tuple[Array, Array]:
        """Return draws of the restricted wild cluster bootstrap, which weights each cluster's null residuals.

        `departure` is the estimates minus the restricted fit. The results are the `contrasts` of the drawn estimates
        minus the restricted fit, `(size, contrasts)`, and of their scores, `(size, contrasts, clusters)`.
        """
        residuals = (self.residuals + self.u[:, -self.rank :] @ departure)[:, None]
        change = weights @ self._by_cluster(self.u[:, : self.rank] * residuals)
        scores = weights[:, None, :] * (contrasts @ self._by_cluster(self.adjusted * residuals).T)
        derivatives = contrasts @ self._score_derivatives.mT
        scores -= (change @ derivatives.reshape(self.rank, -1)).reshape(scores.shape)
        return change @ contrasts.T, scores

    @cached_property
    def _score_derivatives(self) -> Array:
        """Minus the derivative of each cluster's adjusted score by the coefficients, as `(rank, clusters, rank)`."""
        return np.array([self._by_cluster(self.adjusted * column[:, None]) for column in self.u[:, -self.rank :].T])


def _triangular_factors(
    design: Callable[[Array], Array], residuals: Array, weights: Array | None, cluster: Array, rank: int
) -> list[tuple[Array, Array]]:
    """Return the clusters' numbers and their triangular factors of `[U, e]`, in batches of clusters of one size."""
    sizes = np.bincount(cluster)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    width = rank if weights is None else 2 * rank
    by_size = np.argsort(sizes, kind="stable")
    blocks = []
    for same_size in np.split(by_size, np.flatnonzero(np.diff(sizes[by_size])) + 1):
        size = sizes[same_size[0]]
        step = max(_CHUNK // (size * width), 1)
        for members in np.split(same_size, range(step, len(same_size), step)):
            rows = order[(starts[members, None] + np.arange(size)).ravel()]
            x = design(rows)
            columns = [x] if weights is None else [x * weights[rows, None], x]
            stacked = np.column_stack([*columns, residuals[rows]]).reshape(len(members), size, -1)
            blocks.append((members, triangular(stacked)[:, :width] if size > width else stacked))
    return blocks


def _weighted_kernel(blocks: Iterable[tuple[Array, Array]], rank: int) -> Array:
    """Return `K = [[0, I], [I, -X'W^2 X]]`, from the triangular factors, whose first `rank` columns stand for `WX`."""
    weighted_designs = (triangles[..., :rank] for _, triangles in blocks)
    squares = sum(np.einsum("gki,gkj->ij", weighted, weighted) for weighted in weighted_designs)
    identity = np.eye(rank)
    return np.block([[0 * identity, identity], [identity, -squares]])


def _in_cluster_order(blocks: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the position at which each cluster's rows begin, and all the rows, sorted by cluster.

    A block has some clusters' numbers, and their matrices as `(clusters, rows, columns)`.
    """
    owners = []
    rows = []
    for members, matrices in blocks:
        owners.append(np.repeat(members, matrices.shape[1]))
        rows.append(matrices.reshape(-1, matrices.shape[2]))
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    starts = np.flatnonzero(np.diff(owner[order], prepend=-1))
    return starts, np.vstack(rows)[order]


def _inverse_square_root(u: Array, kernel: Array) -> Array:
    """Return CR2's `A_g = (I - U K U')^(-1/2)`; 0 in the directions that the cluster determines alone."""
    values, vectors = np.linalg.eigh(np.eye(u.shape[1]) - u @ kernel @ u.mT)
    has_residual = values > 1e-10
    return gram(vectors * np.where(has_residual, values, np.inf)[:, None, :] ** -0.25)


def _trace_terms(matrices: Array) -> float:
    """Return the sum of `tr(P P) + tr(P)^2` over the matrices `P`."""
    return float((matrices * matrices.mT).sum() + (np.einsum("...ii->...", matrices) ** 2).sum())


def _trace_terms_of_all_pairs(b: Array, kb: Array) -> float:
    """Return the sum of `tr(P P) + tr(P)^2` for `P = kb_g b_h'` over all pairs of clusters, in the cheaper order."""
    clusters, _, width = b.shape
    if clusters <= width:
        return _trace_terms(np.tensordot(kb, b, (2, 2)).transpose(0, 2, 1, 3))
    total = 0.0
    for s in range(b.shape[1]):
        left = np.tensordot(kb[:, s], kb, (0, 0))
        right = np.tensordot(b, b[:, s], (0, 0))
        total += np.einsum("itj,tij->", left, right) + np.einsum("itj,tji->", left, right)
    return float(total)


@dataclass(frozen=True, eq=False, kw_only=True)
class _ClusterDf(MatchedDf):
    """clubSandwich's HTZ degrees of freedom, for the rows' part in the regression's coefficients."""

    clusters: Clusters
    bread: Array
    """The matrix that takes the coordinates of `clusters` to the model's parameters."""

    def total_variance(self, jacobian: Array, root: Array) -> Array:
        return np.array([self.clusters.total_variance(rows @ self.bread) for rows in jacobian])


def compact(root: Array) -> Array:
    """Return a factor of the covariance `root @ root'` that has no more columns than rows."""
    return root if root.shape[-1] <= root.shape[-2] else square_root(gram(root))
