"""People with missing occasions, kept by full-information likelihood.

The means are the maximum-likelihood ones. Their covariance is Kenward and Roger's (1997) at the restricted (REML)
estimate of `Sigma`, but with the observed information.
Thus complete data give exactly the results of `complete`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import ROUNDING, Array, as_divisor, gram, square_root, thin_root
from ..._options import listing
from ...errors import DataError, OrderstatError
from ...estimation.covariance.degrees import VarianceComponents
from ...estimation.regression.least_squares import LeastSquares
from ...estimation.regression.missing_data import IncompleteNormal, available_cases
from ...estimation.regression.reml import PatternReml
from ...inference.estimates import Estimates, stack
from ...inference.model import Gaps
from ...inference.sampling import Errors, SamplingPlan
from .complete import NO_VARIANCE, shares_variance
from .layout import Layout

MOST_OCCASIONS = 20
"""The most occasions with an unstructured covariance. It bounds the cost, as their parameters grow with the square."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _IncompleteDf(VarianceComponents):
    """The degrees of freedom of an incomplete-data fit, from the error of its variance components."""

    occasions: int
    is_symmetric: bool

    def __call__(self, jacobian: Array, root: Array) -> Array:
        return super().__call__(jacobian, root).round(4)  # the variances are no more exact than that

    def shares_variance(self, jacobian: Array) -> bool:
        return shares_variance(jacobian, self.occasions, is_symmetric=self.is_symmetric)


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The likelihood with orthogonal regressors, and the available cases' scaled residuals as the outcome."""

    likelihood: IncompleteNormal
    start: Array
    """The coefficients from each occasion's available cases, from which the likelihood's are measured."""
    left_open: Array
    """The directions of the coefficients that missing cells leave open, in rows."""
    modelled: Array
    """A mask of the occasions that enter the likelihood."""
    scale: Array
    """The `(occasions, modelled occasions)` map back to the outcome's units."""

    @classmethod
    def of(cls, design: LeastSquares, y: Array, *, is_symmetric: bool) -> "_Standardised":
        """Standardise the outcomes `y`, and refuse them if they vary at no occasion."""
        people, count = y.shape
        x = design.basis * np.sqrt(people)
        start, left_open = available_cases(x, y)
        residuals = y - x @ start
        sd = np.sqrt(np.nanmean(residuals**2, axis=0))
        # An occasion without variance, such as a baseline of 0, has known means and says nothing about the others.
        has_spare_people = (~np.isnan(y)).sum(axis=0) > design.rank + 1
        is_constant = (sd <= ROUNDING * np.nanmax(np.abs(y), axis=0)) & has_spare_people
        if is_constant.all():
            raise DataError(NO_VARIANCE)
        unit = as_divisor(np.full(count, np.sqrt(np.mean(sd**2))) if is_symmetric else sd)
        components = np.array([np.eye(count), 1 - np.eye(count)]) if is_symmetric else None
        modelled = ~is_constant | is_symmetric
        likelihood = IncompleteNormal(
            x, (residuals / unit)[:, modelled], units=components, left_open=left_open[:, np.tile(modelled, design.rank)]
        )
        return cls(likelihood, start, left_open, modelled, np.diag(unit)[:, modelled])


@dataclass(frozen=True, eq=False)
class IncompleteFit:
    """A full-information fit, which is also the sampler of new data with the same values missing."""

    design: LeastSquares
    seen: Array
    estimates: Estimates
    cov: Array
    """The estimated covariance of a person's errors."""
    is_symmetric: bool
    left_open: Array
    """The directions of the parameters that missing cells leave open."""

    @classmethod
    def of(cls, design: LeastSquares, y: Array, occasions: list[str], *, is_symmetric: bool) -> "IncompleteFit":
        """Estimate the means of `y` by maximum likelihood, and their covariance as Kenward and Roger (1997) do."""
        _check_occasions(y, occasions, is_symmetric=is_symmetric)
        people, count = y.shape
        seen = ~np.isnan(y)
        standardised = _Standardised.of(design, y, is_symmetric=is_symmetric)
        likelihood = standardised.likelihood
        try:
            theta, root = likelihood.maximise(list(np.array(occasions)[standardised.modelled]))
            at_maximum = PatternReml(likelihood, theta[-len(likelihood.units) :])
            restricted = at_maximum.maximum()
            adjusted, changes = restricted.adjusted(gram(root[: len(at_maximum.phi)]) - at_maximum.phi)
        except (OrderstatError, np.linalg.LinAlgError) as error:
            raise _covariance_error(seen, is_symmetric=is_symmetric) from error

        # Back from the standardised problem to the design's coefficients and the outcome's units.
        bread = design.bread * np.sqrt(people)
        scale = standardised.scale
        to_parameters = np.kron(bread, scale)
        df = _IncompleteDf(
            design.df,
            is_wishart=not is_symmetric,
            model_root=to_parameters @ np.linalg.cholesky(restricted.phi),
            changes=to_parameters @ changes @ to_parameters.T,
            occasions=count,
            is_symmetric=is_symmetric,
        )
        means = bread @ (standardised.start + likelihood.split(theta)[0] @ scale.T)
        estimates = Estimates(means.reshape(1, -1), (to_parameters @ square_root(adjusted))[None], df)
        cov = scale @ np.tensordot(restricted.variances, likelihood.units, 1) @ scale.T
        left_open = np.kron(bread, np.eye(count)) @ standardised.left_open.T
        return cls(design, seen, estimates, cov, is_symmetric, left_open)

    def gaps(self, layout: Layout) -> Gaps | None:
        """Return the gaps of the design, and those of a group's means at the occasions that none of its people has."""
        known = self.design.gaps or Gaps(self.left_open[:, :0], [])
        exceeds_rounding = np.abs(self.left_open) > 1e-9 * np.abs(self.left_open).max(axis=0)
        directions = self.left_open * exceeds_rounding
        reasons = []
        for direction in directions.T:
            rows, (occasion, *_) = np.nonzero(direction.reshape(-1, len(layout.occasions)))
            who = listing(layout.groups[row] for row in rows if row < len(layout.groups))
            involves_slopes = rows.max() >= len(layout.groups)
            cause = "Too few people for the covariates have" if involves_slopes else f"No one with {who} has"
            reasons.append(f"{cause} a value at {layout.occasions[occasion]}: name other groups or occasions.")
        if not reasons:
            return self.design.gaps
        return Gaps(np.hstack([known.directions, directions]), [*known.reasons, *reasons])

    plan = SamplingPlan(
        "normal errors, with the same values missing",
        ("normal",),
        "Incomplete people have no whole residuals to draw. Use errors='normal'.",
        default_draws=999,
    )

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return 50

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Refit `size` normal data sets with the observed values missing, and leave out those that fail."""
        count = len(self.cov)
        fitted = self.design.basis @ self.design.triangle @ theta.reshape(-1, count)
        factor = thin_root(self.cov)
        replications = []
        for _ in range(size):
            y = np.where(self.seen, fitted + rng.standard_normal((len(fitted), factor.shape[1])) @ factor.T, np.nan)
            try:
                drawn = self.of(self.design, y, [""] * count, is_symmetric=self.is_symmetric)
            except DataError:
                continue
            replications.append(replace(drawn.estimates, df=drawn.estimates.df.fixed()))
        return stack(replications)


def _check_occasions(y: Array, occasions: list[str], *, is_symmetric: bool) -> None:
    """Refuse an occasion that no one has, and more occasions than an unstructured covariance allows."""
    unseen = (name for name, values in zip(occasions, y.T, strict=True) if np.isnan(values).all())
    if never := listing(unseen, 3, "; "):
        raise DataError(f"No one has a value at {never}. Leave that occasion out.")
    if y.shape[1] > MOST_OCCASIONS and not is_symmetric:
        raise DataError(
            f"missing='fiml' estimates the covariance of at most {MOST_OCCASIONS} occasions. "
            "Use covariance='compound-symmetry'."
        )


def _covariance_error(seen: Array, *, is_symmetric: bool) -> DataError:
    """Return the error for a covariance that the `seen` values do not determine."""
    people, count = seen.shape
    fix = "Use fewer occasions" if is_symmetric else "Use covariance='compound-symmetry', or fewer occasions"
    return DataError(
        f"The covariance of {count} occasions cannot be estimated from {people} people, "
        f"{seen.all(axis=1).sum()} of them complete: too few were seen together, or one occasion follows from "
        f"the others. {fix}."
    )
