"""What a model hands to the core. Nothing in this package knows a model class."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._arrays import Array, gram, indices, norms, take
from .._options import listing
from ..errors import DataError
from ..language.expressions import Rows
from ..language.links import straightened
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
class _SelectedLikelihood:
    whole: Likelihood
    chosen: Array

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        return self.whole.evaluate(theta, self.chosen[which])

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        return self.whole.information(theta, root, self.chosen[which])


class DfRule(Protocol):
    """Degrees of freedom that depend on what is tested."""

    def __call__(self, jacobian: Array, root: Array) -> Array:
        """For linearly independent rows together, one number for each replication."""


@dataclass(frozen=True, eq=False)
class SeparateVariances:
    """Degrees of freedom where the covariance rests on several independent variance estimates.

    They are `r / sum over c of tr(M_c^2) / df_c`, where `M_c` is variance `c`'s share of the rows' covariance. That
    matches the mean of the Wald statistic to that of a multiple of F. For one row it is Satterthwaite's formula, and it
    does not depend on how rows are combined.
    """

    source: Array
    """Which variance each column of the covariance factor rests on."""
    df: Array
    """That variance's degrees of freedom, `(1 or batch, columns)`."""

    def __call__(self, jacobian: Array, root: Array) -> Array:
        projector = gram(np.linalg.qr((jacobian @ root).mT)[0])
        same_source = self.source[:, None] == self.source
        squared_shares = (projector**2 * same_source).sum(axis=-1)
        return np.asarray(jacobian.shape[1] / (squared_shares / self.df).sum(axis=-1))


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
    df_rule: DfRule | None = None
    """If there is one, `df` is only the model's nominal figure."""
    is_wishart: bool = False
    """The covariance is estimated as a whole, as from clusters, and not just up to one variance."""
    shares_variance: Callable[[Array], bool] | None = None
    """Whether the rows of a Jacobian rest on one variance all the same, as one contrast does in several groups."""
    is_quasi: bool = False
    """The likelihood is divided by an estimated dispersion, so that its statistics have `df` too."""
    likelihood: Likelihood | None = None
    least_squares: Array | None = None
    """Marks the parameters whose linear restrictions give the same answer by projection as by likelihood."""
    named_linear: bool = False
    """The model's quantities are linear in what varies, although they differ between replications."""
    start: Array | None = None
    """Where to begin a nonlinear search, if the estimates may lie where the quantities stop varying."""

    def __len__(self) -> int:
        return len(self.theta)

    def select(self, chosen: Array) -> "Estimates":
        """Some replications, for their statistics alone: they lose their own degrees of freedom."""
        return replace(
            self,
            theta=self.theta[chosen],
            root=take(self.root, chosen),
            scale=None if self.scale is None else self.scale[chosen],
            start=None if self.start is None else take(self.start, chosen),
            likelihood=None if self.likelihood is None else _SelectedLikelihood(self.likelihood, chosen),
            df_rule=None,
        )

    def for_rows(self, *tested: Rows) -> "Estimates":
        """The estimates as these rows together depend on them."""
        if not self.is_wishart or self.shares_variance is None:
            return self
        jacobian = np.vstack([rows.at(self.theta[0])[1] for rows in tested])
        return replace(self, is_wishart=not self.shares_variance(jacobian))

    def dense(self) -> "Estimates":
        """The same estimates with `scale` multiplied out."""
        if self.scale is None:
            return self
        scale = np.repeat(self.scale[:, None], self.theta.shape[1], axis=1)
        scale[:, list(self.unscaled)] = 1
        return replace(self, root=scale[:, :, None] * self.root, scale=None)

    def standard_errors(self, jacobian: Array) -> Array:
        """Of each row, by the delta method."""
        if self.scale is None:
            return norms(jacobian @ self.root)
        if len(jacobian) > 1 or jacobian[..., list(self.unscaled)].any():
            return norms(jacobian @ self.dense().root)
        return np.asarray(norms(jacobian @ self.root) * self.scale[:, None])

    def degrees(self, jacobian: Array) -> Array:
        """Denominator degrees of freedom for independent rows together, for each replication or for all."""
        return np.full(len(jacobian), self.df) if self.df_rule is None else self.df_rule(jacobian, self.root)

    def row_degrees(self, jacobian: Array) -> Array:
        """Degrees of freedom for each row on its own, `(1 or batch, rows)`."""
        if self.df_rule is None or not jacobian.shape[1]:
            return np.full(jacobian.shape[:2], self.df)
        return np.stack([self.degrees(jacobian[:, [row]]) for row in range(jacobian.shape[1])], axis=1)


def stack(batches: Sequence[Estimates]) -> list[Estimates]:
    """Join replications that were fitted one by one, unless each needs its own likelihood."""
    if not batches or batches[0].likelihood is not None or batches[0].df_rule is not None:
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
    depends_on_null: bool = False
    """A step's null distribution depends on the other steps, so each needs draws of its own."""
    if_many_replaced: str = ""
    """A warning, where the outcomes themselves decide which data sets can be analysed."""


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
    outcome: str = ""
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
    units: int | None = None
    """The number of clusters, if the rows are not independent."""
    default_statistic: str | None = None
    why_default: str = ""
    wald_unsafe: str = ""
    """A warning for tests by any statistic but the likelihood's."""
    not_normal: str = ""
    """A warning for whatever takes the estimates to be normal."""
    at_infinity: tuple[Array, Array] | None = None
    """Where estimates are infinite, `theta` is arbitrary and `root` useless. The likelihood then works with this point
    far enough out, and this factor as its metric."""
    permutations: Callable[[Array], Sampler] | None = None
    """Gives the permutation test of the null hypothesis that has this Jacobian."""
    extension: Callable[["Model", Sequence[str]], "Model"] | None = None
    """For names that need parameters of their own: gives the model in which the names of some texts have a meaning."""

    def covering(self, *hypotheses: Any) -> "Model":
        """The model in which to read these hypotheses or expressions."""
        if self.extension is None:
            return self
        texts = (getattr(each, "text", each) for each in hypotheses)
        return self.extension(self, [text for text in texts if isinstance(text, str)])

    @property
    def theta(self) -> Array:
        return np.asarray(self.estimates.theta[0])

    @property
    def root(self) -> Array:
        return np.asarray(self.estimates.root[0])

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """A typical point, which is usually the estimates, and their standard errors."""
        start = self.estimates.start
        return (self.theta if start is None else start[0]), norms(self.root)

    def for_likelihood(self) -> "Model":
        """The model in which to maximise the likelihood under restrictions."""
        if self.at_infinity is None:
            return self
        theta, root = self.at_infinity
        return replace(self, estimates=replace(self.estimates, theta=theta[None], root=root[None]))

    def without_data(self, *, keep_likelihood: bool = False) -> "Model":
        """What a stored result needs: names and estimates."""
        estimates = self.estimates if keep_likelihood else replace(self.estimates, likelihood=None)
        maximum_likelihood = self.maximum_likelihood and keep_likelihood
        return replace(
            self,
            estimates=estimates,
            maximum_likelihood=maximum_likelihood,
            sampler=None,
            balanced_root=None,
            inadmissible=None,
            permutations=None,
            extension=None,
        )

    def shown(self, theta: Array) -> dict[str, float]:
        """The visible parameters by name, on the scale on which they are reported."""
        return self.by_name(self.vocabulary.displayed(theta)[0])

    def by_name(self, values: Array) -> dict[str, float]:
        """A number for each visible parameter; NaN where the data do not determine that."""
        values = values if self.gaps is None else np.where(self.gaps.directions.any(axis=1), np.nan, values)
        return {self.vocabulary.parameters[i]: float(values[i]) for i in self.vocabulary.shown}

    def at_edge(self, rows: Rows) -> Array:
        """For each row, whether it is curved and involves a proportion of 0 or 1, so that its error means nothing."""
        is_flat = np.abs(self.vocabulary.displayed(self.theta)[1]) < 1e-8
        if not is_flat.any():
            return np.zeros(len(rows), dtype=bool)
        straight = straightened(rows)
        return np.asarray(straight.mix.any(axis=1) & straight.magnitude(self.probe[0])[:, is_flat].any(axis=1))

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
