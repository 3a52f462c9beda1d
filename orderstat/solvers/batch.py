"""Many projections at once, by block principal pivoting.

Each draw asks for the `u = rows' multipliers` of least length with `values + rows @ u >= 0`. Guess which
rows bind, solve, exchange the rows whose multiplier or slack is negative, and repeat on the draws that
are not finished. The few that cycle, and all with dependent rows, go to an active-set method that ends.
"""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, apply, gram, norms, positive, take
from .kkt import nonnegative_fit, orthogonal_to

_TABLE_ROWS = 13
"""Up to here, one matrix for each of the 2^q guesses is worth computing in advance."""
_PIVOT_ROWS = 24
"""Past this, a solve per round costs more than the active-set method does in all."""
_ROUNDS = 12
_SLACK = 1e-11


class Projector:
    """Projects draws on cones `rows`, shaped `(1 or draws, constraints, dimensions)`.

    The first `n_equalities` rows are independent equalities. `independent` says that all rows are;
    otherwise the values must lie in the range of the rows.
    """

    def __init__(self, rows: Array, n_equalities: int, independent: bool, draws: int) -> None:
        self._lengths = positive(norms(rows))
        self._rows = rows / self._lengths[..., None]
        self._split = n_equalities
        corr = gram(self._rows)
        head, tail = slice(n_equalities), slice(n_equalities, None)
        # Condition on the equalities, which leaves a problem with inequalities alone.
        self._inverse = np.linalg.inv(corr[:, head, head])
        self._slopes = corr[:, tail, head] @ self._inverse
        self._cov = corr[:, tail, tail] - self._slopes @ corr[:, head, tail]
        count = self._cov.shape[-1]
        self._pivots = independent and count <= _PIVOT_ROWS
        tabulate = self._pivots and len(rows) == 1 and count <= _TABLE_ROWS and 2**count <= draws
        self._table = _pivot_table(self._cov[0]) if tabulate else None

    def multipliers(self, values: Array) -> Array:
        """The multipliers of each draw, one row of `values` each."""
        values = values / self._lengths
        equal, free = values[:, : self._split], values[:, self._split :]
        if not self._split:
            return np.asarray(self._inequalities(free) / self._lengths)
        tail = self._inequalities(free - apply(self._slopes, equal))
        head = -apply(self._inverse, equal) - apply(self._slopes.mT, tail)
        return np.asarray(np.hstack([head, tail]) / self._lengths)

    def _inequalities(self, values: Array) -> Array:
        result = np.zeros_like(values)
        pending = np.flatnonzero((values < 0).any(axis=1))
        if self._pivots and len(pending):
            pending = self._pivot(values, pending, result)
        solve = None
        for draw in pending:
            if solve is None or len(self._rows) > 1:
                solve = self._active_set(take(self._rows, slice(draw, draw + 1))[0])
            result[draw] = solve(values[draw])
        return result

    def _pivot(self, values: Array, pending: Array, result: Array) -> Array:
        values = values[pending]
        binding = values < 0
        for _ in range(_ROUNDS):
            answer = self._solve(values, binding, pending)
            wrong = answer < -_SLACK
            result[pending] = np.maximum(answer, 0) * binding
            again = np.flatnonzero(wrong.any(axis=1))
            pending, values, binding = pending[again], values[again], (binding ^ wrong)[again]
            if not len(pending):
                break
        return pending

    def _solve(self, values: Array, binding: Array, draws: Array) -> Array:
        """Multipliers where a row is guessed to bind, slacks where it is not."""
        count = values.shape[1]
        if self._table is not None:
            codes = binding @ (1 << np.arange(count))
            return np.asarray(np.einsum("bij,bj->bi", self._table[codes], values))
        system = np.where(binding[:, None, :], -take(self._cov, draws), np.eye(count))
        return np.asarray(np.linalg.solve(system, values[..., None])[..., 0])

    def _active_set(self, rows: Array) -> Callable[[Array], Array]:
        free = orthogonal_to(rows[: self._split], rows[self._split :])
        left, singular, _ = np.linalg.svd(free, full_matrices=False)
        kept = singular > 1e-10 * singular[0]
        reduced, back = left[:, kept] * singular[kept], (left[:, kept] / singular[kept]).T
        return lambda values: nonnegative_fit(reduced, -(back @ values))[0]


def _pivot_table(cov: Array) -> Array:
    """For each set of binding rows, the matrix that maps values to multipliers and slacks."""
    count = len(cov)
    binding = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
    return np.linalg.inv(np.where(binding[:, None, :], -cov, np.eye(count)))
