"""Many projections at once, by block principal pivoting (Portugal, Judice and Vicente 1994).

The shortest `u` with `values + rows @ u >= 0` is `rows' m`, where the multipliers `m` and the slacks
`values + rows rows' m` are non-negative and complementary. Guess which rows bind, solve, exchange those with a negative
multiplier or slack, and repeat on the unfinished draws. Dependent rows are exchanged one by one, which keeps the
binding ones independent. The few draws that cycle or lose accuracy are solved singly.
"""

from contextlib import suppress

import numpy as np

from .._arrays import Array, apply, as_divisor, gram, norms, take, triangular
from .kkt import nonnegative_fit

_TABLE_ROWS = 13
"""The most inequalities `q` for which a matrix for each of the `2^q` guesses is worth computing in advance."""
_PIVOT_ROWS = 24
"""The most inequalities that are pivoted. With more, a solve per round costs more than solving the draws singly."""
_ROUNDS = 12
"""The rounds of pivoting before a draw is solved singly. More would be wasted on draws that cycle."""
_FEW_DRAWS = 30
"""The number of draws below which dependent rows are quicker solved singly."""
_SLACK = 1e-11
"""How far below 0 a multiplier or a slack may lie through rounding."""


class Projector:
    """Projects draws on cones `rows`, shaped `(1 or draws, constraints, dimensions)`.

    The first `n_equalities` rows are independent equalities. `independent` says that all rows are;
    otherwise the values must lie in the range of the rows.
    """

    def __init__(self, rows: Array, n_equalities: int, independent: bool, draws: int) -> None:
        self._lengths = as_divisor(norms(rows))
        self._rows = rows / self._lengths[..., None]
        self._n_equalities = n_equalities
        corr = gram(self._rows)
        head, tail = slice(n_equalities), slice(n_equalities, None)
        # Regress the inequalities on the equalities. Their conditional covariance poses a problem without equalities.
        self._cov = corr
        if n_equalities:
            is_flat = norms(self._rows[:, head]) == 0  # one such draw must not stop the others
            self._inverse = np.linalg.inv(corr[:, head, head] + is_flat[..., None] * np.eye(n_equalities))
            self._slopes = corr[:, tail, head] @ self._inverse
            self._cov = corr[:, tail, tail] - self._slopes @ corr[:, head, tail]
        count = self._cov.shape[-1]
        self._independent = independent
        # Dependent rows take more rounds. Where draws share them, single solves are cheap, and only the table gains.
        self._pivots = count <= (_PIVOT_ROWS if independent or len(rows) > 1 else _TABLE_ROWS)
        tabulate = self._pivots and len(rows) == 1 and 0 < count <= _TABLE_ROWS and 2**count <= draws
        self._table = _pivot_table(self._cov[0], independent) if tabulate else None

    def multipliers(self, values: Array, guess: Array | None = None) -> Array:
        """Return the Lagrange multipliers of each draw's projection.

        `values` has a row for each draw. `guess` marks the inequalities that are likely to bind.
        """
        values = values / self._lengths
        equal, free = values[:, : self._n_equalities], values[:, self._n_equalities :]
        if not self._n_equalities:
            return np.asarray(self._inequalities(free, guess) / self._lengths)
        if not free.shape[1]:
            return np.asarray(-apply(self._inverse, equal) / self._lengths)
        tail = self._inequalities(free - apply(self._slopes, equal), guess)
        head = -apply(self._inverse, equal) - apply(self._slopes.mT, tail)
        return np.asarray(np.hstack([head, tail]) / self._lengths)

    def _inequalities(self, values: Array, guess: Array | None) -> Array:
        """Return the inequalities' multipliers, from their values given the equalities."""
        multipliers = np.zeros_like(values)
        pending = np.flatnonzero((values < 0).any(axis=1))
        if self._pivots and self._independent and len(pending):
            binding = values < 0 if guess is None else guess
            pending = self._block_pivoting(values, binding, pending, multipliers)
        elif self._pivots and len(pending) >= _FEW_DRAWS:
            pending = self._active_set(values, pending, multipliers)
        if len(pending):
            reduced, targets = self._as_nnls(take(self._rows, pending), values[pending])
            designs = np.broadcast_to(reduced, (len(pending), *reduced.shape[1:]))
            for draw, design, target in zip(pending, designs, targets, strict=True):
                multipliers[draw] = nonnegative_fit(design, target)[0]
        return multipliers

    def _block_pivoting(self, values: Array, binding: Array, pending: Array, multipliers: Array) -> Array:
        """Fill in the pending draws' `multipliers` by block principal pivoting, and return the draws left unsolved."""
        values = values[pending]
        binding = binding[pending]
        for _ in range(_ROUNDS):
            try:
                answer = self._solve(values, binding, pending)
            except np.linalg.LinAlgError:  # in some draw the rows are dependent after all
                break
            wrong = answer < -_SLACK
            multipliers[pending] = np.maximum(answer, 0) * binding
            again = np.flatnonzero(wrong.any(axis=1))
            pending, values, binding = pending[again], values[again], (binding ^ wrong)[again]
            if not len(pending):
                break
        return pending

    def _active_set(self, values: Array, pending: Array, multipliers: Array) -> Array:
        """Fill in the pending draws' `multipliers`, and return the draws left unsolved.

        This is Lawson and Hanson's (1974) active-set method, for all draws in step. A row that depends on the binding
        ones has no slack, so it is never added to them.
        """
        attempted = pending
        tolerance = 1e-9 * np.abs(values).max(axis=1)
        binding = np.zeros((len(pending), values.shape[1]), dtype=bool)
        iterate = np.zeros(binding.shape)
        answer = values[pending]  # as from `_solve`: a multiplier for each binding row, and a slack for each other
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for _ in range(3 * values.shape[1]):
                # Move towards the trial multipliers, as far as all stay positive.
                trial = answer * binding
                reach = np.where(trial < 0, iterate / (iterate - trial), 1.0)
                leaving = reach.argmin(axis=1)
                positions = np.arange(len(pending))
                share = reach[positions, leaving]
                iterate += share[:, None] * (trial - iterate)
                is_blocked = share < 1

                # A row that blocked the move leaves the binding ones. If none did, the most violated row enters.
                slack = np.where(binding, 0, answer)
                entering = slack.argmin(axis=1)
                is_violated = slack[positions, entering] < -tolerance[pending]
                exchanged = np.where(is_blocked, leaving, entering)
                binding[positions, exchanged] = ~is_blocked

                goes_on = is_blocked | is_violated
                multipliers[pending[~goes_on]] = iterate[~goes_on]
                again = np.flatnonzero(goes_on)
                pending, binding, iterate = pending[again], binding[again], iterate[again]
                if not len(pending):
                    break
                answer = self._solve(values.take(pending, axis=0), binding, pending)
        is_solved = self._is_solved(values, multipliers, tolerance)
        return np.asarray(attempted[~is_solved[attempted]])

    def _is_solved(self, values: Array, multipliers: Array, tolerance: Array) -> Array:
        """Mark the draws whose multipliers and slacks are non-negative and complementary, to twice the tolerance."""
        slack = values + apply(self._cov, multipliers)
        in_tolerances = slack / np.maximum(tolerance, 1e-300)[:, None]
        is_feasible = (in_tolerances >= -2) & (multipliers >= 0)
        is_complementary = (multipliers == 0) | (in_tolerances <= 2)
        return np.asarray((is_feasible & is_complementary).all(axis=1))

    def _solve(self, values: Array, binding: Array, draws: Array) -> Array:
        """Return the multiplier of each row that is guessed to bind, and the slack of each other row."""
        count = values.shape[1]
        if self._table is not None:
            codes = binding @ (1 << np.arange(count))
            return np.asarray(np.einsum("bij,bj->bi", self._table[codes], values))
        system = np.where(binding[:, None, :], -take(self._cov, draws), np.eye(count))
        return np.asarray(np.linalg.solve(system, values[..., None])[..., 0])

    def _as_nnls(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """Pose the dual problem as non-negative least squares: return its rows, at full column rank, and targets."""
        basis = np.linalg.qr(rows[:, : self._n_equalities].mT)[0]
        free = rows[:, self._n_equalities :]
        left, singular, _ = np.linalg.svd(free - free @ basis @ basis.mT, full_matrices=False)
        is_in_rank = singular > 1e-10 * singular[:, :1]
        rank = is_in_rank.sum(axis=1).max()
        left = (left * is_in_rank[:, None])[..., :rank]
        singular = np.where(is_in_rank, singular, 1)[:, None, :rank]
        return left * singular, -apply((left / singular).mT, values)


def least_distances(rows: Array, values: Array, n_equalities: int) -> tuple[Array, Array]:
    """Return each draw's squared distance from the polyhedron, and how many rows bind at the nearest point.

    The rows need not be able to be 0 all at once, so this serves for a range.

    This is Lawson and Hanson's (1974) least-distance programming, with an equality as two inequalities: if `r` is the
    non-negative least-squares residual of `(0, ..., 0, 1)` on `[rows, -values]`, then `|u|^2 = 1 / |r|^2 - 1`.
    """
    lengths = norms(rows)
    rows = triangular((rows / lengths[:, None]).T).T
    rows = np.vstack([rows, -rows[:n_equalities]])
    values = np.hstack([values / lengths, -(values / lengths)[:, :n_equalities]])
    target = np.eye(1, rows.shape[1] + 1, rows.shape[1])[0]
    distances = np.zeros(len(values))
    binding = np.zeros(len(values), dtype=int)
    for draw in np.flatnonzero(values.min(axis=1) < 0):
        violation = -values[draw].min()
        multipliers, miss = nonnegative_fit(np.column_stack([rows, -values[draw] / violation]), target)
        distances[draw] = violation**2 * (1 / miss**2 - 1)
        binding[draw] = np.count_nonzero(multipliers)
    return distances, binding


def _pivot_table(cov: Array, independent: bool) -> Array:
    """Return, for each set of binding rows, the matrix that maps values to multipliers and slacks.

    A linearly dependent set gets NaN.
    """
    count = len(cov)
    binding = (np.arange(2**count)[:, None] >> np.arange(count)) & 1 == 1
    systems = np.where(binding[:, None, :], -cov, np.eye(count))
    if independent:
        return np.linalg.inv(systems)
    table = np.full(systems.shape, np.nan)
    is_regular = np.abs(np.linalg.det(systems)) > 1e-12
    table[is_regular] = np.linalg.inv(systems[is_regular])
    return table
