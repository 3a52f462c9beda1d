"""The mixing weights of the chi-bar-square and F-bar distributions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, correlation, frozen, gram, independent_rows, norms, thin_root, triangular
from .._batches import Seed, check_workers, resolve_seed, simulate
from .._display import html_table
from .._options import choice, whole_number
from .._storage import FORMAT, plain
from ..errors import DataError, HypothesisError
from ..solvers.batch import Projector
from ..solvers.kkt import orthogonal_to
from .chains import Chain
from .exact import LIMITS, MOST_SECONDS, exact_method, principal_axes
from .orthants import closed_form_weights

AUTO_SECONDS = 0.6
"""The seconds that a block's exact weights may cost before `"auto"` simulates, which is quicker but has noise."""
MOST_ROWS = 1000
MOST_DRAWS = 10**10
_DRAWS = 100_000
"""The default number of draws, at which no weight's standard error exceeds 0.0016."""
_MANY_ROWS = 24
"""The number of rows past which the default is lower, since draws are then projected one at a time."""
_DRAWS_OF_MANY_ROWS = 20_000
"""That lower default, at which no weight's standard error exceeds 0.0036."""
_POOLED_ROWS = 100
"""The number of rows past which a simple order's draws are pooled by isotonic regression, as a rule of thumb."""


@dataclass(frozen=True, eq=False)
class Weights:
    """Mixing weights, which also behave as a read-only array.

    Attributes
    ----------
    values : ndarray
        `values[k]` is the chance that the projection of a null draw falls on a face of dimension `k`:
        with independent constraints, that `k` inequalities are slack.
    error : float
        For exact weights an estimated bound on the numerical error; for simulated weights the largest
        Monte Carlo standard error.
    method : str
        `"exact"` or `"simulated"`.
    draws, seed : int or None
        What a simulation used.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> ost.chibar_weights(np.eye(2)).values  # of two independent constraints, none, one or both hold by chance
    array([0.25, 0.5 , 0.25])
    """

    values: Array
    error: float
    method: str
    draws: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", frozen(self.values))

    def __reduce__(self) -> tuple[Any, ...]:
        return Weights, (self.values, self.error, self.method, self.draws, self.seed)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.values)

    def __getitem__(self, index: Any) -> Any:
        return self.values[index]

    def _repr_html_(self) -> str:
        how = "Exact" if self.draws is None else f"Simulated ({self.draws:,} draws, seed {self.seed})"
        rows = ([str(k), f"{weight:.4g}"] for k, weight in enumerate(self))
        return html_table(f"{how} mixing weights, with an error of {self.error:.1g}", ["k", "weight"], rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the weights as plain JSON data.

        Returns
        -------
        dict
        """
        return dict(plain({"format": FORMAT, **vars(self)}))


def chibar_weights(
    cov: ArrayLike,
    *,
    method: str = "auto",
    n_equalities: int = 0,
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Weights:
    """Return the mixing weights for the constraints `c >= 0`, where the estimate of `c` has covariance `cov`.

    Parameters
    ----------
    cov : array_like
        The covariance `C V C'` of the constraint rows. It may be singular (more rows than rank).
    method : {"auto", "exact", "simulated"}
        `"auto"` takes exact weights where they are quick: for up to 14 correlated constraints, long simple orders,
        many treatments against a control, and partial orders up to about a 3 x 3 table. Otherwise it simulates.
    n_equalities : int
        How many leading rows are equalities. The weights are those of the other rows given these.
    draws, rng, n_jobs, progress
        The number of simulated draws, their seed or generator, joblib's workers, and whether to show a
        progress bar (by default, on long work in a terminal or notebook).

    Returns
    -------
    Weights
        One more weight than the rank of the inequalities.

    References
    ----------
    - Kudô (1963), *Biometrika* 50.
    - Plackett (1954), *Biometrika* 41.
    - Miwa, Hayter and Liu (2000), *Computational Statistics & Data Analysis* 34.
    - Silvapulle and Sen (2005), *Constrained Statistical Inference*, Wiley.

    Examples
    --------
    >>> chibar_weights([[2, -1], [-1, 2]]).values.round(4)
    array([0.3333, 0.5   , 0.1667])
    """
    choice("method", method, ("auto", "exact", "simulated"))
    if method == "exact" and draws is not None:
        raise DataError("Exact weights use no draws. Leave out draws, or use method='simulated'.")
    root = checked_root(cov, "cov", MOST_ROWS)
    n_equalities = whole_number("n_equalities", n_equalities, least=0, most=len(root))
    if not root.any(axis=1).all():
        raise DataError("cov has a zero on its diagonal. Remove the constraint that has no variance.")
    rank_of_equalities = len(independent_rows(root[:n_equalities], 1e-7))
    if rank_of_equalities < n_equalities:
        raise DataError("The equality rows of cov are linearly dependent. Remove the redundant ones.")
    return mixing_weights(root, n_equalities, method, draws, rng, n_jobs, progress)


def checked_root(cov: ArrayLike, name: str, most: int) -> Array:
    """Check a user's covariance matrix and return a factor of it."""
    try:
        matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{name} must be a square matrix of numbers.") from error
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not 0 < len(matrix) <= most:
        raise DataError(f"{name} must be a square matrix of 1 to {most} rows; its shape is {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise DataError(f"{name} holds missing or infinite values. Check the model that produced it.")
    corr, sd = correlation(matrix)
    is_asymmetric = np.abs(corr - corr.T).max() > 1e-6
    if is_asymmetric:
        raise DataError(f"{name} is not symmetric. Give the whole covariance matrix, not one triangle.")
    is_indefinite = matrix[sd == 0].any() or np.linalg.eigvalsh(corr)[0] < -1e-9
    if is_indefinite:
        raise DataError(
            f"{name} is not positive semi-definite, so it is no covariance matrix. "
            "Check it for typing errors or for too few digits."
        )
    return thin_root((matrix + matrix.T) / 2)


def mixing_weights(
    rows: Array,
    n_equalities: int,
    method: str = "auto",
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Weights:
    """Return the weights of the inequalities given the equalities, from a factor `rows` of their joint covariance."""
    check_workers(n_jobs)
    rows = rows / norms(rows)[:, None]
    rows = orthogonal_to(rows[:n_equalities], rows[n_equalities:])
    still_varies = norms(rows) > 1e-9
    rows = rows[still_varies]
    if not len(rows):
        return Weights(np.ones(1), 0.0, "exact")
    rows = rows / norms(rows)[:, None]
    if method != "simulated":
        exact = exact_method(rows, MOST_SECONDS if method == "exact" else AUTO_SECONDS)
        if exact is not None:
            values, error = exact.compute()
            if np.isfinite(values).all():
                return Weights(values, float(error), "exact")
        if method == "exact":
            raise HypothesisError(
                f"{LIMITS} Simulate these: method='simulated' in chibar_weights, method='simulated-weights' in a test."
            )
    if draws is None:
        draws = _DRAWS if len(rows) <= _MANY_ROWS else _DRAWS_OF_MANY_ROWS
    return _simulated(rows, whole_number("draws", draws, most=MOST_DRAWS), resolve_seed(rng), n_jobs, progress)


def has_closed_form(n_inequalities: int, independent: bool) -> bool:
    """Say whether the weights have a closed form, as those of up to three independent inequalities do."""
    return independent and n_inequalities <= 3


def batch_weights(rows: Array, n_equalities: int, independent: bool, known: dict[bytes, Array]) -> Array:
    """Return the mixing weights for each factor in a batch.

    `known` keeps the weights that were worked out, by their correlations, for later batches.
    """
    if has_closed_form(rows.shape[1] - n_equalities, independent):
        given_equalities = triangular(rows.mT).mT[:, n_equalities:, n_equalities:]
        return closed_form_weights(gram(given_equalities))
    keys = [corr.tobytes() for corr in correlation(gram(rows))[0].round(10) + 0.0]
    for key, factor in zip(keys, rows, strict=True):
        if key not in known:
            known[key] = mixing_weights(factor, n_equalities, rng=0, progress=False).values
    return np.array([known[key] for key in keys])


def _simulated(rows: Array, draws: int, seed: int, n_jobs: int | None, progress: bool | None) -> Weights:
    """Return the share of projected null draws on a face of each dimension (Silvapulle and Sen 2005, p. 79)."""
    left, singular, is_clear = principal_axes(rows)
    count = len(rows)
    rank = len(singular)
    regular = rank == count and is_clear
    root = left * singular
    projector = Projector(root[None], 0, regular, draws)
    # The symmetric root is the same whichever factor came in, so a seed means the same draws.
    symmetric = root @ left.T

    def faces(rng: np.random.Generator, size: int) -> Array:
        multipliers = projector.multipliers(rng.standard_normal((size, count)) @ symmetric)
        return np.bincount(rank - np.count_nonzero(multipliers, axis=1), minlength=rank + 1)

    chain = Chain.of(gram(rows)) if regular and count > _POOLED_ROWS else None
    batch = int(np.clip(400_000 // count**2, 250, 8192))
    task = faces if chain is None else chain.faces
    counts = sum(simulate(task, draws, batch, seed, n_jobs=n_jobs, progress=progress, label="weights"))
    return weights_from_counts(np.asarray(counts), seed)


def weights_from_counts(counts: Array, seed: int) -> Weights:
    """Return the face dimensions' relative frequencies, with the largest of their binomial standard errors."""
    draws = int(counts.sum())
    smoothed = (counts + 0.5) / (draws + 1)  # a weight never drawn is still uncertain
    error = float(np.sqrt(smoothed * (1 - smoothed) / draws).max())
    return Weights(counts / draws, error, "simulated", draws, seed)
