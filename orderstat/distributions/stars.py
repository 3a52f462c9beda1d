"""Exact mixing weights of independent treatments that are each compared with one control (a tree order).

Let the control have the precision 1 and the restricted estimate `t`. Treatment `i`, of precision `m_i`, binds when its
mean is below `t`. By Fourier inversion of the control's density, the sets `A` that bind have

    sum of z^|A| P(A) = 1 / (2 pi) * double integral of  exp(-iut - u^2 / 2) (P(z) + Q(z))  du dt,

where `P(z)` is the product of the `Phi(-sqrt(m_i) t) + z psi_i`, `Q(z)` weights each of its terms by the sum of the
binding `m_i`, and `psi_i = E[exp(iu m_i (X_i - t)); X_i < t]`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._arrays import Array
from .chains import TOLERANCE

_MOST_SDS = 8.0
"""The standard deviations at which the integrals are cut off. The normal tail beyond is below 1e-15."""
_STEP = 0.055
"""The step of the trapezoid rule. A smaller one is more accurate, but the nodes grow with its inverse square."""
_NODES_AT_ONCE = 400
"""The nodes in one NumPy call, which trades the size of the temporaries against the number of calls."""


@dataclass(frozen=True, eq=False)
class Star:
    """A tree order: independent treatments, each compared with one control."""

    sizes: Array
    """Each treatment's precision, over the control's."""

    @classmethod
    def of(cls, corr: Array) -> "Star | None":
        """Return the tree order that rows with these correlations form, or `None` if they form none.

        They form one if `corr_ij = l_i l_j` with positive loadings, and then `l_i^2 = m_i / (1 + m_i)`.
        """
        count = len(corr)
        others = corr + 0.0
        np.fill_diagonal(others, 1)
        if count < 3 or others.min() <= TOLERANCE:
            return None
        totals = np.log(others).sum(axis=1)  # of log l_i + log l_j
        loadings = np.exp((totals - totals.sum() / (2 * count - 2)) / (count - 2))
        misfit = np.outer(loadings, loadings) - corr
        np.fill_diagonal(misfit, 0)
        has_finite_sizes = loadings.max() < 1 - 1e-7
        is_star = np.abs(misfit).max() < TOLERANCE and has_finite_sizes
        return cls(loadings**2 / (1 - loadings**2)) if is_star else None

    def weights(self) -> Array:
        """Return the mixing weights: the coefficients of `z` in the double integral, reversed to count slack rows."""
        count = len(self.sizes)
        narrowest = 1 / np.sqrt(1 + self.sizes.sum())
        # `t` never exceeds the grand mean. The integral aliases unless its range stops there.
        t, dt = _trapezoid_nodes(narrowest, -_MOST_SDS - 0.3 * np.sqrt(count), _MOST_SDS * narrowest)
        u, du = _trapezoid_nodes(narrowest, 0, _MOST_SDS)
        du[0] /= 2  # negative u give the conjugate
        outer = (np.exp(-1j * np.outer(t, u) - u**2 / 2) * np.outer(dt, du) / np.pi).ravel()
        every_t, every_u = (grid.ravel() for grid in np.meshgrid(t, u, indexing="ij"))
        parts = [slice(start, start + _NODES_AT_ONCE) for start in range(0, len(outer), _NODES_AT_ONCE)]
        binding = np.sum([self._polynomial(every_t[part], every_u[part]) @ outer[part] for part in parts], axis=0)
        return np.asarray(np.real(binding)[::-1])

    def _polynomial(self, t: Array, u: Array) -> Array:
        """Return the coefficients of `P(z) + Q(z)` at each node, multiplied out one treatment at a time."""
        distinct, size_indices = np.unique(self.sizes.round(14), return_inverse=True)
        a = np.sqrt(distinct)[:, None] * t
        b = np.sqrt(distinct)[:, None] * u
        # Faddeeva's function gives the part of the nearer tail, and stays bounded there.
        sign = np.where(a > 0, 1, -1)
        tail = np.exp(-(a**2) / 2) * special.wofz(sign * (b + 1j * a) / np.sqrt(2)) / 2
        psi = np.where(a > 0, np.exp(-1j * a * b - b**2 / 2) - tail, tail)
        above = special.ndtr(-a)
        p, p_plus_q = np.zeros((2, len(self.sizes) + 1, len(t)), dtype=complex)
        p[0] = p_plus_q[0] = 1
        for degree, index in enumerate(size_indices, 1):
            binds = p[:degree] * psi[index]
            raised = p_plus_q[:degree] * psi[index] + distinct[index] * binds
            p[:degree] *= above[index]
            p[1 : degree + 1] += binds
            p_plus_q[:degree] *= above[index]
            p_plus_q[1 : degree + 1] += raised
        return np.asarray(p_plus_q)


def _trapezoid_nodes(scale: float, low: float, high: float) -> tuple[Array, Array]:
    """Return the nodes and weights of the trapezoid rule in `asinh(x / scale)`, from `low` to `high`."""
    steps = np.arange(np.floor(np.arcsinh(low / scale) / _STEP), np.ceil(np.arcsinh(high / scale) / _STEP) + 1)
    return scale * np.sinh(_STEP * steps), _STEP * scale * np.cosh(_STEP * steps)
