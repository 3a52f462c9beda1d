"""Binary and count outcomes: a logistic or Poisson regression in each cell.

An average of predictions depends on the whole distribution of the covariates, not on their means alone.
Its sampling variation enters through an exponential tilt of each group's rows, in the directions of the
predictions themselves and of the covariates. The tilt is estimated as 0, and the delta method then gives
exactly the variance of the averaged predictions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..._arrays import Array, norms, positive
from ...errors import ConvergenceError, DataError, warn
from ...inference.model import Estimates
from .design import Design
from .identification import Identified
from .moments import Moments, Sample, summarise
from .nuisance import JointLikelihood, Nuisance, over_cells
from .robust import RowFit, leverages, linear_predictor, stacked
from .settings import Settings

FAMILIES = ("gaussian", "binomial", "poisson")


def response(family: str, predictor: Array) -> tuple[Array, Array]:
    """The expected outcome and its derivative, which for these links is also its variance."""
    if family == "gaussian":
        return predictor, np.ones_like(predictor)
    mean = special.expit(predictor) if family == "binomial" else np.exp(np.minimum(predictor, 300))
    return mean, mean * special.expit(-predictor) if family == "binomial" else mean


def boundary_cells(design: Design, sample: Sample, moments: Moments) -> dict[int, str]:
    """Check the outcome, and find the cells whose estimates would be infinite."""
    binary = design.family == "binomial"
    wrong = np.flatnonzero((sample.y < 0) | (sample.y % 1 != 0) | (binary & (sample.y > 1)))
    if wrong.size:
        raise DataError(
            f"family={design.family!r} needs {design.outcome!r} to be {'0 or 1' if binary else 'a count'}, but it "
            f"has the value {sample.y[wrong[0]]:g}. Recode it."
        )
    mean = moments.y_mean[0]
    stuck = design.present & ((mean < 1e-12) | (binary & (mean > 1 - 1e-12))) & design.saturated
    return {int(cell): f"has the outcome {mean[cell]:.0f} in every row" for cell in np.flatnonzero(stuck)}


@dataclass(frozen=True, eq=False)
class _Regression:
    identified: Identified
    sample: Sample

    @property
    def weights(self) -> Array:
        used = self.identified.used[self.sample.cell]
        return np.asarray(used * (1.0 if self.sample.weights is None else self.sample.weights))

    def evaluate(self, coefficients: Array, which: Any = None) -> tuple[Array, Array]:
        design, sample, weights = self.identified.design, self.sample, self.weights
        predictor = linear_predictor(sample, coefficients[0])
        mean = response(design.family, predictor)[0]
        cumulant = np.logaddexp(0, predictor) if design.family == "binomial" else mean + special.gammaln(sample.y + 1)
        slopes = [
            np.bincount(sample.cell, weights * (sample.y - mean) * term, design.n_cells) for term in sample.terms().T
        ]
        return np.array([weights @ (sample.y * predictor - cumulant)]), np.array(slopes).T[None]

    def information(self, coefficients: Array, which: Any = None) -> Array:
        design, sample = self.identified.design, self.sample
        weights = self.weights * response(design.family, linear_predictor(sample, coefficients[0]))[1]
        return Sample(sample.cell, sample.z, sample.y, weights).moments(design.n_cells).cross_products()


def coefficients_of(identified: Identified, sample: Sample) -> tuple[Array, Array]:
    """Maximum likelihood by Newton's method: the coefficients, and a factor of their covariance."""
    design, regression = identified.design, _Regression(identified, sample)
    level = np.log(sample.y.mean() + 0.1) if design.family == "poisson" else 0.0
    beta = np.array([[level * (term == 0) for _, term in design.owners]])
    change = np.zeros(len(sample.y))
    for _ in range(40):
        value, slopes = regression.evaluate(design.coefficients(beta))
        try:
            information = over_cells(identified.coding, regression.information(design.coefficients(beta)))[0]
            bread = np.linalg.inv(np.linalg.cholesky(information)).T
        except np.linalg.LinAlgError:
            break
        step = identified.expand(np.tensordot(slopes, identified.coding, 2) @ bread @ bread.T)
        # Under separation the likelihood settles while the predictor keeps growing, so watch the latter.
        change = np.abs(linear_predictor(sample, design.coefficients(step)[0])) * identified.used[sample.cell]
        if change.max() < 1e-8:
            return beta + step, bread
        for _ in range(30):
            if regression.evaluate(design.coefficients(beta + step))[0] >= value - 1e-10 * abs(value):
                break
            step = step / 2
        beta = beta + step
    raise ConvergenceError(
        f"The {design.family} regression has no finite estimate: the outcome is perfectly predicted in the cell "
        f"{design.cell_name(sample.cell[np.argmax(change)])}. Drop interactions or a covariate, or merge categories."
    )


def working_weights(identified: Identified, sample: Sample, beta: Array) -> Array:
    """Each row's weight in the information."""
    design = identified.design
    variance = response(design.family, linear_predictor(sample, design.coefficients(beta)[0]))[1]
    return np.asarray(_Regression(identified, sample).weights * variance)


def tilt_directions(design: Design, sample: Sample, beta: Array) -> Array:
    """`(carried, rows)`: within each group, an orthonormal basis of its predictions and covariates."""
    carried, coefficients = np.zeros((design.carried, len(sample.y))), design.coefficients(beta)[0]
    groups = design.group_of[sample.cell]
    for group in np.unique(groups) if design.carried else ():
        rows = np.flatnonzero(groups == group)
        share = np.ones(len(rows)) if sample.weights is None else sample.weights[rows]
        share = share / share.sum()
        own = coefficients[design.stratum_of == design.stratum_of[sample.cell[rows[0]]]]
        raw = np.vstack([response(design.family, own @ sample.terms(rows).T)[0], sample.z[:, rows]])
        centred = (raw - (raw @ share)[:, None]) * np.sqrt(share)
        centred *= (norms(centred) > 1e-12 * np.abs(raw).max(axis=1))[:, None]
        _, singular, basis = np.linalg.svd(centred / positive(norms(centred))[:, None], full_matrices=False)
        basis = basis[singular > 1e-6]
        carried[np.ix_(np.arange(len(basis)), rows)] = basis / np.sqrt(share)
    return carried


def estimate(
    identified: Identified,
    settings: Settings,
    sample: Sample,
    fitted: tuple[Array, Array],
    carried: Array,
    spread: tuple[Array, Array],
    shift: Any = 0.0,
) -> Estimates:
    design, (beta, bread) = identified.design, fitted
    n, mean, products = (part[None] for part in summarise(sample.cell, list(carried), design.n_cells, sample.weights))
    nuisance = Nuisance.of(design, settings, n, mean, products, spread)
    theta, regression = nuisance.with_regression(beta) + shift, _Regression(identified, sample)
    root = nuisance.root_with_regression(identified.expand(bread[None]))
    base = Estimates(theta, root, likelihood=JointLikelihood(regression, nuisance, theta))
    if not settings.robust:
        return base
    expected = response(design.family, linear_predictor(sample, design.coefficients(beta)[0]))[0]
    fit = RowFit(
        sample.y - expected, leverages(identified, sample, bread, working_weights(identified, sample, beta)), bread
    )
    return stacked(identified, settings, sample, fit, nuisance, carried, base)


def warn_if_overdispersed(identified: Identified, sample: Sample, beta: Array) -> None:
    used = identified.used[sample.cell]
    mean = np.exp(linear_predictor(sample, identified.design.coefficients(beta)[0])[used])
    pearson, df = ((sample.y[used] - mean) ** 2 / mean).sum(), used.sum() - len(identified.kept)
    if df > 0 and pearson > 1.3 * df and special.chdtrc(df, pearson) < 0.005:
        warn(
            f"The counts vary {pearson / df:.1f} times as much as a Poisson model allows, so its p-values "
            "are too small. Use variance='HC3'."
        )
