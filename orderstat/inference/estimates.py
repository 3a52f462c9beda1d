"""Unrestricted estimates, with their covariance, degrees of freedom and likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .._arrays import Array, norms, take
from ..language.expressions import Rows

PEAK_TOLERANCE = 1e-3
"""The score statistic, or gain in log-likelihood, below which estimates count as being at their maximum.

It allows for other programs' stopping rules, and is far too small to move a test.
"""


class LogLikelihood(Protocol):
    """A log-likelihood for each replication, maximised over any variances that are not parameters."""

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the log-likelihoods and their gradients, at `theta[i]` for replication `which[i]`."""

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        """Return the whitened information `root' I root`, for the information matrices `I` at `theta`."""


@dataclass(frozen=True, eq=False)
class _SelectedLikelihood:
    """The log-likelihood of the `chosen` replications of a batch, which are numbered anew from 0."""

    whole: LogLikelihood
    chosen: Array

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        return self.whole.evaluate(theta, self.chosen[which])

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return self.whole.information(theta, root, self.chosen[which])


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log-likelihood, if there is one, and what a search for restricted estimates needs to know about it."""

    function: LogLikelihood | None = None
    is_quasi: bool = False
    """Whether the likelihood is divided by an estimated dispersion, so that its tests have degrees of freedom."""
    least_squares: Array | None = None
    """A mask of the parameters whose linear restrictions give the same answer by projection as by likelihood."""
    start: Array | None = None
    """Where to begin a nonlinear search, if the estimates may lie where the quantities stop varying."""
    at_infinity: tuple[Array, Array] | None = None
    """Where estimates are infinite, `theta` is arbitrary and `root` useless. The search then works with this point
    far enough out, and this factor as its metric."""
    has_fixed_information: bool = False
    """Whether the information is the same everywhere, so that `root` serves a score test too."""

    def select(self, chosen: Array) -> "Likelihood":
        """Return the likelihood of the replications with these indices."""
        function = None if self.function is None else _SelectedLikelihood(self.function, chosen)
        return replace(self, function=function, start=None if self.start is None else take(self.start, chosen))


@dataclass(frozen=True, eq=False)
class Df:
    """The degrees of freedom of a covariance. These are the same for all rows; those of a subclass need not be."""

    nominal: float = np.inf
    is_wishart: bool = False
    """Whether the covariance is estimated as a whole, as from clusters, and not just up to one variance."""
    depends_on_rows: ClassVar[bool] = False

    def __call__(self, jacobian: Array, root: Array) -> Array:
        """Return the joint degrees of freedom of linearly independent rows, for each replication or for all."""
        return np.full(len(jacobian), self.nominal)

    def is_nominal_for(self, jacobian: Array) -> bool:
        """Return whether these rows are known to have the nominal degrees of freedom, together and each alone."""
        return not self.depends_on_rows

    @property
    def is_one_variance(self) -> bool:
        """Whether the covariance is a known matrix times one variance, as in ordinary least squares."""
        return not (self.is_wishart or self.depends_on_rows)

    def shares_variance(self, jacobian: Array) -> bool:
        """Return whether these rows' covariance is a known matrix times one variance.

        That can hold for some rows alone, such as those about one contrast of occasions.
        """
        return self.is_one_variance

    def is_wishart_for(self, jacobian: Array) -> bool:
        """Return whether these rows' covariance is estimated as a whole, and not just up to one variance."""
        return self.is_wishart and not self.shares_variance(jacobian)

    def fixed(self) -> "Df":
        """Return degrees of freedom that are the nominal ones for any rows."""
        return Df(self.nominal, self.is_wishart)


class Scale(NamedTuple):
    """A multiplier of a shared `root` for each replication, and the parameters to which it does not apply."""

    factors: Array
    unscaled: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Estimates:
    """The unrestricted estimates of a batch of replications. The observed data are a batch of one."""

    theta: Array
    root: Array
    """A factor of the covariance, `(1 or batch, parameters, columns)`; it need not be square."""
    df: Df = Df()
    likelihood: Likelihood = Likelihood()
    scale: Scale | None = None

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def has_likelihood(self) -> bool:
        return self.likelihood.function is not None

    def with_likelihood(self, function: LogLikelihood | None) -> "Estimates":
        return replace(self, likelihood=replace(self.likelihood, function=function))

    @cached_property
    def without_likelihood(self) -> "Estimates":
        return self.with_likelihood(None)

    def select(self, chosen: Array) -> "Estimates":
        """Return the replications with these indices, for computing their statistics.

        Degrees of freedom that depend on the rows may be replaced by the nominal ones.
        """
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        scale = self.scale and Scale(self.scale.factors[chosen], self.scale.unscaled)
        root = take(self.root, chosen)
        return Estimates(self.theta[chosen], root, self.df.fixed(), self.likelihood.select(chosen), scale)

    def for_rows(self, *tested: Rows) -> "Estimates":
        """Return the estimates for testing these rows jointly, which are not Wishart if they share a variance."""
        if not self.df.is_wishart:
            return self
        jacobian = np.concatenate([rows.at(self.theta[0])[1] for rows in tested])
        return self if self.df.is_wishart_for(jacobian) else replace(self, df=replace(self.df, is_wishart=False))

    def dense(self) -> "Estimates":
        """Return the same estimates with `scale` multiplied into `root`."""
        if self.scale is None:
            return self
        factors = np.repeat(self.scale.factors[:, None], self.theta.shape[1], axis=1)
        factors[:, list(self.scale.unscaled)] = 1
        return replace(self, root=factors[:, :, None] * self.root, scale=None)

    def root_for(self, jacobian: Array) -> tuple[Array, Array | float]:
        """Return a covariance factor for these rows, shared if it can be, and each replication's multiplier."""
        if self.scale is None or len(jacobian) > 1 or jacobian[..., list(self.scale.unscaled)].any():
            return self.dense().root, 1.0
        return self.root, self.scale.factors[:, None]

    def standard_errors(self, jacobian: Array) -> Array:
        """Return the delta-method standard error of each row, `sqrt(diag(C V C'))`."""
        root, scale = self.root_for(jacobian)
        return norms(jacobian @ root) * scale

    def degrees_of_freedom(self, jacobian: Array) -> Array:
        """Return the denominator degrees of freedom of independent rows together, by replication or for all."""
        return self.df(jacobian, self.root)

    def row_degrees(self, jacobian: Array) -> Array:
        """Return the degrees of freedom of each row alone, in the shape `(1 or batch, rows)`."""
        if not jacobian.shape[1] or self.df.is_nominal_for(jacobian):
            return np.full(jacobian.shape[:2], self.df.nominal)
        by_row = [self.degrees_of_freedom(jacobian[:, row : row + 1]) for row in range(jacobian.shape[1])]
        return np.array(np.broadcast_arrays(*by_row)).T


def stack(batches: Sequence[Estimates]) -> list[Estimates]:
    """Join replications that were fitted one by one, unless each needs its own likelihood."""
    if not batches or batches[0].has_likelihood or batches[0].df.depends_on_rows:
        return list(batches)
    theta, root = (np.concatenate([getattr(batch, part) for batch in batches]) for part in ("theta", "root"))
    return [replace(batches[0], theta=theta, root=root)]
