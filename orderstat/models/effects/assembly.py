"""From an effects model's rows or moments to the `Model` that the core works with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array, positive
from ...errors import DataError, warn
from ...inference.model import Estimates, Model
from . import gaussian, glm
from .averages import Averaging
from .design import Design
from .identification import Identified, identify, rounding_floor
from .moments import Moments, Sample
from .names import EffectsVocabulary
from .nuisance import control_spread
from .robust import estimate_from_rows, with_blind_clusters
from .sampling import EffectsSampler
from .settings import Settings


def observed_model(design: Design, settings: Settings, moments: Moments, sample: Sample | None, ordered: bool) -> Model:
    """A model without latent variables or missing values. Summaries come without a `sample`."""
    spread, carried = control_spread(design, settings, moments), None
    if design.family != "gaussian" and sample is not None:
        identified = identify(design, moments, False, glm.boundary_cells(design, sample, moments))
        fitted = glm.coefficients_of(identified, sample)
        carried = glm.tilt_directions(design, sample, fitted[0])
        estimates = glm.estimate(identified, settings, sample, fitted, carried, spread)
        if design.family == "poisson" and not settings.robust:
            glm.warn_if_overdispersed(identified, sample, fitted[0])
        variances = 0
    else:
        identified = identify(design, moments, settings.variance == "by_cell" or (settings.robust and design.saturated))
        _check_residuals(identified, settings, moments)
        if sample is not None and (settings.robust or sample.weights is not None):
            estimates = estimate_from_rows(identified, settings, sample, moments, spread)
        else:
            estimates = gaussian.estimate(identified, settings, moments, spread)
        variances = int(identified.used.sum()) if settings.variance == "by_cell" else 1
    rows = None if sample is None or carried is None else (sample, carried)
    plain = design.family == "gaussian" and estimates.likelihood is not None
    model = replace(
        effects_model(Averaging(design, settings, estimates.theta[0], rows), identified, estimates, ordered),
        n_parameters=len(identified.kept) + variances,
        sampler=EffectsSampler(identified, settings, moments, estimates, sample, carried),
        balanced_root=_Balanced(identified, settings, moments, estimates) if plain else None,
    )
    if sample is None or sample.cluster is None:
        return model
    if carried is None:
        bread = gaussian.least_squares(identified, moments).bread[0]
        return with_blind_clusters(identified, sample, bread, sample.weights, model)
    return with_blind_clusters(identified, sample, fitted[1], glm.working_weights(identified, sample, fitted[0]), model)


def effects_model(
    averaging: Averaging, identified: Identified, estimates: Estimates, ordered: bool, extra: Sequence[str] = ()
) -> Model:
    design, settings = averaging.design, averaging.settings
    varies = estimates.root[0].any(axis=1)
    shown = np.flatnonzero(varies | (np.arange(len(varies)) < design.beta.stop))
    vocabulary = EffectsVocabulary(averaging, ordered, extra, shown.tolist())
    covariates = [*design.categorical, *(feature.name for feature in design.features)]
    title = f"Effects of {design.treatment} on {design.outcome}" + f", adjusted for {', '.join(covariates)}" * bool(
        covariates
    )
    method = "least squares" if settings.estimator == "ols" else "maximum likelihood"
    if design.family != "gaussian":
        method += f" ({design.family} regression); effects are on the outcome's own scale"
    cause = "least squares with unequal variances does not maximise one" if settings.variance == "by_cell" else None
    return Model(
        title,
        vocabulary,
        estimates,
        int(design.counts.sum()),
        [*settings.describe(design), f"Estimated by {method}."],
        vocabulary.legend,
        maximum_likelihood=settings.estimator == "ml" and estimates.likelihood is not None,
        no_likelihood=cause or "robust errors, clusters and weights do not come from one",
        gaps=identified.gaps(len(varies), bool(varies[design.log_sd])),
    )


def _check_residuals(identified: Identified, settings: Settings, moments: Moments) -> None:
    design = identified.design
    if (rows := design.counts[identified.used].sum()) <= len(identified.kept):
        raise DataError(
            f"{rows} rows leave no residual degrees of freedom for {len(identified.kept)} coefficients. "
            "Use more data, fewer covariates or fewer interactions."
        )
    fitted = gaussian.least_squares(identified, moments)
    if fitted.squares.sum() <= rounding_floor(moments).sum():
        raise DataError(
            f"The outcome {design.outcome!r} has no residual variance: it is constant in each cell, or an exact "
            "function of the covariates. Check that it is the right column."
        )
    if settings.variance == "pooled" and np.array_equal(moments.n[0], design.counts):
        _warn_if_unequal(design, fitted.squares[0], gaussian.residual_df(identified, moments, fitted.bread)[0])


def _warn_if_unequal(design: Design, squares: Array, df: Array) -> None:
    """Pooling misleads when variances and sizes both differ. Bartlett's test screens out chance."""
    cells = np.flatnonzero(df >= 2)
    if len(cells) < 2 or design.counts[cells].max() < 1.5 * design.counts[cells].min() or not squares[cells].any():
        return
    df, pooled = df[cells], squares[cells].sum() / df[cells].sum()
    variances = np.maximum(squares[cells] / df, 1e-12 * pooled)
    correction = 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * (len(cells) - 1))
    unequal = special.chdtrc(len(cells) - 1, -df @ np.log(variances / pooled) / correction) < 0.005
    if unequal and variances.max() > 2 * variances.min():
        low, high = (
            f"{np.sqrt(variances[i]):.3g} in {design.cell_name(cells[i])} (n = {design.counts[cells[i]]})"
            for i in (variances.argmin(), variances.argmax())
        )
        warn(
            f"Cell sizes and residual variances are both unequal (standard deviation {low}, {high}), so a "
            "pooled variance may give wrong p-values. Use variance='by_cell'."
        )


@dataclass(frozen=True, eq=False)
class _Balanced:
    """The covariance factor if every cell had the average size."""

    identified: Identified
    settings: Settings
    moments: Moments
    estimates: Estimates

    def __call__(self) -> Array:
        identified, moments, root = self.identified, self.moments, self.estimates.root[0].copy()
        fitted = gaussian.least_squares(identified, moments)
        variances = gaussian.residual_variances(identified, self.settings, moments, fitted)
        weights: Any = moments.n[0, identified.used].mean() / positive(moments.n) / variances
        bread = gaussian.least_squares(identified, moments, weights).bread
        root[identified.design.beta] = 0
        root[identified.design.beta, : bread.shape[2]] = identified.expand(bread)[0]
        return np.asarray(root)
