"""What a model hands to the core. Nothing in this package knows a model class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._arrays import Array, gram, indices, norms
from .._options import listing
from ..errors import DataError
from ..language.expressions import Rows
from ..language.vocabulary import Vocabulary

ErrorDraws: TypeAlias = Callable[[np.random.Generator, int], Any]
Errors: TypeAlias = str | ErrorDraws

PEAK_TOLERANCE = 1e-3
"""How far, on the chi-square scale, another program's estimates may be from their likelihood's maximum."""


class Likelihood(Protocol):
    """A log-likelihood for each replication, maximised over any variances that are not parameters."""

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Values and gradients at `theta[i]` for replication `which[i]`."""

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """`root' I root` for the information matrices `I` at `theta`."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """Unrestricted estimates for a batch of replications. The observed data are a batch of one."""

    theta: Array
    root: Array
    """A factor of the covariance, `(1 or batch, parameters, columns)`; it need not be square."""
    df: float = np.inf
    scale: Array | None = None
    """A multiplier of a shared `root` for each replication."""
    unscaled: Sequence[int] = ()
    """Parameters to which `scale` does not apply."""
    variance_groups: tuple[Array, Array] | None = None
    """For Satterthwaite's approximation: which estimated variance each column of `root` rests on, and
    that variance's degrees of freedom, `(1 or batch, columns)`."""
    likelihood: Likelihood | None = None
    least_squares: Array | None = None
    """Marks the parameters whose linear restrictions give the same answer by projection as by likelihood."""
    named_linear: bool = False
    """The model's quantities are linear in what varies, although they differ between replications."""

    def __len__(self) -> int:
        return len(self.theta)

    def dense(self) -> "Estimates":
        """The same estimates with `scale` multiplied out."""
        if self.scale is None:
            return self
        scale = np.repeat(self.scale[:, None], self.theta.shape[1], axis=1)
        scale[:, list(self.unscaled)] = 1
        return replace(self, root=scale[:, :, None] * self.root, scale=None)

    def degrees(self, rows: Array) -> Array:
        """Denominator degrees of freedom for independent whitened rows, one for each replication.

        With several estimated variances it is `r / sum over c of tr(M_c^2) / df_c`, where `M_c` is variance `c`'s
        share of the rows' covariance. That matches the mean of the Wald statistic to that of a multiple of F.
        For one row it is Satterthwaite's formula, and it does not depend on how rows are combined.
        """
        if self.variance_groups is None:
            return np.full(len(rows), self.df)
        source, df = self.variance_groups
        projector = gram(np.linalg.qr(rows.mT)[0])
        same_source = source[:, None] == source
        squared_shares = (projector**2 * same_source).sum(axis=-1)
        return np.asarray(rows.shape[1] / (squared_shares / df).sum(axis=-1))

    def row_degrees(self, rows: Array) -> Array:
        """Degrees of freedom for each row on its own, `(batch, rows)`."""
        if self.variance_groups is None:
            return np.full(rows.shape[:2], self.df)
        return np.stack([self.degrees(rows[:, [row]]) for row in range(rows.shape[1])], axis=1)


def stack(batches: Sequence[Estimates]) -> list[Estimates]:
    """Join replications that were fitted one by one, unless each needs its own likelihood."""
    if not batches or batches[0].likelihood is not None or batches[0].variance_groups is not None:
        return list(batches)
    theta, root = (np.concatenate([getattr(b, part) for b in batches]) for part in ("theta", "root"))
    return [replace(batches[0], theta=theta, root=root)]


class Sampler(Protocol):
    """Draws new estimates from data generated under given parameters."""

    def plan(self, errors: Errors, needs_likelihood: bool) -> "SamplingPlan":
        """How draws would be made; a `DataError` if they cannot be."""

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Attempt `size` replications, and return those that are usable."""


@dataclass(frozen=True)
class SamplingPlan:
    description: str
    batch: int
    default_draws: int = 9999


def batch_size(numbers_per_draw: float) -> int:
    """Draws per batch that keep each array near 8 MB."""
    return int(np.clip(1e6 // numbers_per_draw, 1, 8192))


@dataclass(frozen=True, eq=False)
class Gaps:
    """Directions in the parameters about which the data say nothing, each with the reason."""

    directions: Array
    reasons: Sequence[str]


@dataclass(frozen=True, eq=False)
class Model:
    title: str
    vocabulary: Vocabulary
    estimates: Estimates
    nobs: int | None
    assumptions: Sequence[str] = ()
    legend: dict[str, str] = field(default_factory=dict)
    maximum_likelihood: bool = False
    """Restricted estimates maximise the likelihood, rather than minimise the distance."""
    no_likelihood: str = "this fit has no likelihood"
    n_parameters: int | None = None
    """The parameters that an information criterion counts, variances included."""
    sampler: Sampler | None = None
    gaps: Gaps | None = None
    balanced_root: Callable[[], Array] | None = None
    """The covariance factor as if all groups had the same size, for a Bayes factor's prior."""
    inadmissible: Callable[[Array], list[str]] | None = None
    """Names what is wrong with a parameter vector, such as a negative variance."""

    @property
    def theta(self) -> Array:
        return np.asarray(self.estimates.theta[0])

    @property
    def root(self) -> Array:
        return np.asarray(self.estimates.root[0])

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """The estimates and their standard errors."""
        return self.theta, norms(self.root)

    def without_data(self) -> "Model":
        """What a stored result needs: names and estimates."""
        estimates = replace(self.estimates, likelihood=None)
        return replace(self, estimates=estimates, sampler=None, balanced_root=None, inadmissible=None)

    def shown(self, theta: Array) -> dict[str, float]:
        """The visible parameters by name, NaN where the data do not determine one."""
        values = theta if self.gaps is None else np.where(self.gaps.directions.any(axis=1), np.nan, theta)
        return {self.vocabulary.parameters[i]: float(values[i]) for i in self.vocabulary.shown}

    def obstacles(self, rows: Rows) -> list[list[str]]:
        """For each row, why it cannot be estimated; empty where it can."""
        if self.gaps is None:
            return [[] for _ in range(len(rows))]
        theta, errors = self.probe
        touched = np.zeros((len(rows), len(self.gaps.reasons)), dtype=bool)
        # A second point finds dependence that happens to vanish at the estimates.
        for point in (theta, theta + 0.1 * errors * np.sin(np.arange(len(theta)) + 1)):
            yardstick = rows.magnitude(point) @ np.abs(self.gaps.directions)
            touched |= np.abs(rows.at(point)[1] @ self.gaps.directions) > 1e-7 * yardstick
        return [list(dict.fromkeys(self.gaps.reasons[i] for i in indices(row))) for row in touched]

    def require_estimable(self, rows: Rows, texts: Sequence[str]) -> None:
        for text, reasons in zip(texts, self.obstacles(rows), strict=True):
            if reasons:
                raise DataError(f"{text!r} cannot be estimated from these data. {listing(reasons, 6, ' ')}")
