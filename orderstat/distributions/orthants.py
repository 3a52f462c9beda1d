"""Exact mixing weights from the conditional orthant probabilities of all subsets of constraints.

`P(A)` is the chance that the components in `A` of a centred normal vector are positive, given that the
others are zero. Along the path `I + t (R - I)`, Plackett's identity gives

    dP(A)/dt = 1/(2 pi) * sum over i < j in A of  d arcsin(rho_ij)/dt * P(A without i and j),

with `rho_ij` the correlation given the components outside `A`. Each size needs only the size two below,
so Gauss-Legendre collocation integrates the system level by level. Arrays are laid out as
`(matrix entry, subset, node)`, with the subsets of a size in lexicographic order.
"""

from functools import cache, lru_cache
from itertools import combinations
from math import ceil, comb, log

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Array, correlation

_RATE_BYTES = 650e6
"""Memory for the rates of one panel of nodes; the path is cut into more panels to respect it."""
_BLOCK = 24_000
"""The count of numbers handled per NumPy call, small enough for temporaries to stay in the processor's cache."""
_LOG_ACCURACY = log(1e12)
"""Minus the logarithm of the error that the quadrature aims at."""


def closed_form_weights(cov: Array) -> Array:
    """Return the weights of `q <= 3` independent constraints, for a batch of covariances (Kudo 1963).

    `w_q` is the orthant probability `2^-q + sum of arcsin(rho_ij) / (2^(q - 1) pi)`, and `w_0` is that of the inverse
    covariance. The others follow, since the even and the odd weights each sum to 1/2.
    """
    count = cov.shape[-1]
    if count < 2:
        return np.full((*cov.shape[:-2], count + 1), 0.5**count)
    first, second = ([0], [1]) if count == 2 else ([0, 0, 1], [1, 2, 2])

    def orthant(correlations: Array) -> Array:
        angles = np.arcsin(np.minimum(np.maximum(correlations, -1), 1))
        return np.asarray(0.5**count + angles.sum(axis=-1) / (2 ** (count - 1) * np.pi))

    rho = correlation(cov)[0][..., first, second]
    top = orthant(rho)
    if count == 2:
        return np.stack([0.5 - top, np.full_like(top, 0.5), top], axis=-1)
    # The inverse's correlations are minus the partial correlations, each given the third row.
    rho_ig, rho_jg = rho[..., [1, 0, 0]], rho[..., [2, 2, 1]]
    bottom = orthant((rho_ig * rho_jg - rho) / np.sqrt((1 - rho_ig**2) * (1 - rho_jg**2)))
    return np.asarray(np.maximum(np.stack([bottom, 0.5 - top, 0.5 - bottom, top], axis=-1), 0))


def integrated_weights(corr: Array) -> Array:
    """Return Kudo's (1963) `w_k = sum over |A| = k of P_R(A) P_(R^-1)(not A)`, for a regular correlation matrix `R`."""
    inverse = np.linalg.inv(corr)
    slack = _orthant_probabilities(corr)
    binding = _orthant_probabilities(correlation((inverse + inverse.T) / 2)[0])
    # Taking complements reverses the lexicographic order.
    return np.array([inside @ outside[::-1] for inside, outside in zip(slack, binding[::-1], strict=True)])


def _orthant_probabilities(corr: Array) -> list[Array]:
    """Return the conditional orthant probabilities `P(A)` of all subsets, by their size.

    Plackett's identity is integrated from `t = 0`, where `P(A) = 2^-|A|`, to 1.
    """
    size = len(corr)
    state = [np.full(comb(size, k), 0.5**k) for k in range(size + 1)]
    low, high = np.linalg.eigvalsh(corr)[[0, -1]]
    # In u = log((1 - t + t high) / (1 - t + t low)) every singularity is pi away from the real axis.
    length = log(high / low)
    is_identity = length < 1e-14
    if is_identity:
        return state
    panels, nodes = _panels(length, int(_RATE_BYTES / (8 * comb(size, 2) * 2 ** (size - 2))))
    points, weights, cumulative = collocation(nodes)
    for panel in range(panels):
        growth = np.expm1((panel + (points + 1) / 2) * length / panels)
        denominator = high - low + growth * (1 - low)
        speed = (1 + growth) * (high - low) / denominator**2 * length / (2 * panels)
        rates = _arcsine_derivatives(corr, growth / denominator, speed / (2 * np.pi))
        along = {k: np.full((comb(size, k), nodes), 0.5**k) for k in (0, 1)}
        for k in range(2, size + 1):
            slope = _plackett_sum(rates.pop(), along.pop(k - 2), _without_pairs(size)[k])
            along[k] = state[k][:, None] + slope @ cumulative
            state[k] = state[k] + slope @ weights
    return state


def _panels(length: float, most_nodes: int) -> tuple[int, int]:
    """Return the fewest panels, and the nodes in each, that reach the accuracy within the memory limit."""
    panels = 1
    while True:
        nodes = ceil(_LOG_ACCURACY / (2 * np.arcsinh(2 * np.pi * panels / length))) + 2
        if nodes <= most_nodes:
            return panels, nodes
        panels += 1


@cache
def collocation(nodes: int) -> tuple[Array, Array, Array]:
    """Return the Gauss-Legendre nodes and weights, and the matrix that integrates from -1 to each node."""
    points, weights = legendre.leggauss(nodes)
    basis = np.linalg.inv(legendre.legvander(points, nodes - 1))
    return points, weights, legendre.legval(points, legendre.legint(basis, lbnd=-1))


def _plackett_sum(rate: Array, lower: Array, index: Array) -> Array:
    """Return `dP(A)/dt` by Plackett's identity: the sum over pairs `p`, for each subset `s` and node `n`."""
    slope = np.empty(rate.shape[1:])
    step = max(1, 4 * _BLOCK // (rate.shape[0] * rate.shape[2]))
    for start in range(0, len(slope), step):
        part = slice(start, start + step)
        slope[part] = np.einsum("psn,psn->sn", rate[:, part], lower.take(index[:, part], axis=0))
    return slope


def _arcsine_derivatives(corr: Array, t: Array, speed: Array) -> list[Array]:
    """Return `speed * d arcsin(rho) / dt` for every pair in every subset, from the largest size down to 2.

    A subset is held as the correlations of its pairs. Conditioning on one more component is then the
    recursion for partial correlations, and its derivative follows by the chain rule.
    """
    size = len(corr)
    pairs = corr[np.triu_indices(size, 1)][:, None, None]
    rho = pairs * t
    rates = [pairs * speed / np.sqrt((1 - rho) * (1 + rho))]
    for k in range(size - 1, 1, -1):
        shape = (comb(k, 2), comb(size, k), len(t))
        child_rho, child_rate = np.empty(shape), np.empty(shape)
        step = max(1, _BLOCK // (shape[0] * len(t)))
        offset = 0
        # A child lacks a smallest component `dropped`; its parent holds 0..dropped, and such parents come first.
        for dropped in range(k, -1, -1):
            parents = comb(size - dropped - 1, k - dropped)
            for start in range(0, parents, step):
                stop = min(start + step, parents)
                source, target = slice(start, stop), slice(offset + start, offset + stop)
                child_rho[:, target], child_rate[:, target] = _partial_correlations(
                    rho[:, source], rates[-1][:, source], *_pair_positions(k + 1, dropped)
                )
            offset += parents
        rho = child_rho
        rates.append(child_rate)
    return rates


def _partial_correlations(
    rho: Array, rate: Array, kept: Array, links: Array, first: Array, second: Array
) -> tuple[Array, Array]:
    """Return the partial correlations given component `g`, and the derivatives of their arcsines.

    A partial correlation is `(r_ij - r_ig r_jg) / sqrt((1 - r_ig^2) (1 - r_jg^2))`.
    """
    link, link_rate = rho[links], rate[links]
    secant = 1 / np.sqrt((1 - link) * (1 + link))
    tangent = link * secant
    marginal = rho[kept]
    scale = secant[first] * secant[second]
    left, right = tangent[first], tangent[second]
    partial = marginal * scale - left * right
    change = np.sqrt((1 - marginal) * (1 + marginal))
    change *= rate[kept]
    change *= scale
    change += link_rate[first] * (partial * left - right)
    change += link_rate[second] * (partial * right - left)
    change /= np.sqrt((1 - partial) * (1 + partial))
    return partial, change


@cache
def _pair_positions(size: int, dropped: int) -> tuple[Array, Array, Array, Array]:
    """Return four index arrays for the upper triangle of a correlation matrix from which one variable is dropped.

    They are the positions of the pairs without that variable, those of the pairs with it, and the row and the column
    of each remaining pair in the smaller matrix.
    """
    first, second = np.triu_indices(size, 1)
    linked = (first == dropped) | (second == dropped)
    return np.flatnonzero(~linked), np.flatnonzero(linked), *np.triu_indices(size - 1, 1)


@lru_cache(maxsize=4)
def _without_pairs(size: int) -> list[Array]:
    """Return, for each subset size, the rank of every subset with each of its pairs removed."""
    rank = np.zeros(2**size, dtype=np.int32)
    tables = []
    for k in range(size + 1):
        bits = (1 << np.array(list(combinations(range(size), k)), dtype=np.int32)).T
        codes = bits.sum(axis=0, dtype=np.int32)
        rank[codes] = np.arange(len(codes))
        first, second = np.triu_indices(k, 1)
        tables.append(rank[codes - bits[first] - bits[second]])
    return tables
