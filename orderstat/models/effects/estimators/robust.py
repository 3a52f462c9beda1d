"""The sandwich covariance of all parameters at once, from their stacked estimating equations.

"Descriptors" are 1 and the columns whose means are parameters, as `(1 or data sets, rows, columns)`. A row's influence
on the cell sizes and on those means is linear in its descriptors.
"""

from dataclasses import replace

import numpy as np

from ...._arrays import Array, as_divisor, gram, square_root
from ....errors import DataError
from ....estimation.covariance.clusters import Clusters, compact
from ....estimation.covariance.sandwich import with_single_unit_gaps
from ....estimation.regression.design import DataSets
from ....estimation.regression.glm import Glm
from ....estimation.simulation.wild import WildClusterSampler
from ....inference.estimates import Estimates
from ....inference.model import Model
from ..study.design import Design
from ..study.moments import Sample
from . import gaussian
from .effect_size import log_sd_influence
from .identification import Identified
from .nuisance import Nuisance

MOST_LEVERAGE = 1 - 1e-8
"""The largest leverage that a sandwich allows. Beyond it, up to rounding, the fit passes exactly through the row."""


def least_squares_fit(regression: gaussian.CellRegression, data: DataSets) -> Glm:
    """Return the cells' regression as a fit to the rows, which has residuals, leverages and a sandwich."""
    return Glm("gaussian", data, regression.beta[:, regression.identified.kept], regression.bread)


def sandwich_root(fit: Glm, identified: Identified, nuisance: Nuisance, descriptors: Array) -> Array:
    """Return a factor of the HC0 to HC3 covariance (MacKinnon and White 1985), for independent rows.

    The log standard deviation is taken as independent of the rest, unless its influence is the last descriptor.
    """
    design = identified.design
    of_coefficients, of_descriptors = fit.sandwich(nuisance.settings.variance, descriptors)
    width = of_descriptors.shape[3]
    root = np.zeros((len(fit.beta), design.n_parameters, design.n_cells * width + 1))
    for cell in range(design.n_cells):
        cell_root = root[:, :, cell * width : (cell + 1) * width]
        cell_root[:, identified.kept] = of_coefficients[:, cell]
        _add_nuisance_influence(cell_root, nuisance, cell, of_descriptors[:, cell])
    if descriptors.shape[2] == 1 + design.n_means:
        root[:, design.log_sd, -1] = nuisance.log_sd.error
    return root


def _add_nuisance_influence(errors: Array, nuisance: Nuisance, cell: int, sums: Array) -> None:
    """Add one cell's influence on the nuisance parameters to `errors`, from `sums` of its weighted descriptors."""
    design = nuisance.design
    group = design.group_of[cell]
    count, of_means, of_log_sd = np.split(sums, [1, 1 + design.n_means], axis=1)
    if nuisance.settings.random_means:  # the error of a mean is the sum of (z - mean) / n
        first = design.means.start + group * design.n_means
        deviations = of_means - nuisance.group_mean[:, group, :, None] * count
        errors[:, first : first + design.n_means] += deviations / as_divisor(nuisance.group_n[:, group, None, None])
    if nuisance.settings.random_shares:  # that of a log size is the count's over n
        errors[:, design.sizes.start + cell] += count[:, 0] / as_divisor(nuisance.n[:, [cell]])
    errors[:, design.log_sd] += of_log_sd.sum(axis=1)


def sandwich_estimates(
    base: Estimates, fit: Glm, identified: Identified, nuisance: Nuisance, descriptors: Array, sample: Sample
) -> tuple[Estimates, WildClusterSampler | None]:
    """Return `base` with a sandwich covariance, and with clusters also the sampler of their wild bootstrap."""
    design = identified.design
    if nuisance.settings.robust:
        _refuse_exactly_fitted_rows(design, fit, sample)
    influence = log_sd_influence(design, sample) / sample.row_weights * (nuisance.log_sd.error > 0)
    descriptors = np.column_stack([descriptors[0], influence])[None]
    if sample.cluster is None:
        root = square_root(gram(sandwich_root(fit, identified, nuisance, descriptors)))
        if not nuisance.settings.robust:  # precision weights: the coefficients keep their model-based covariance
            root = np.concatenate([root, base.root[..., : len(identified.kept)]], axis=2)
        return Estimates(base.theta, root, base.df), None

    clusters = fit.clusters(nuisance.settings.variance, sample.cluster)
    nuisance_influence = _cluster_influence(fit, nuisance, descriptors, sample, clusters)
    bread = _padded_bread(fit, identified)
    root = compact(bread @ clusters.scores.T + nuisance_influence)
    estimates = Estimates(base.theta, root[None], clusters.df(base.df, bread))
    coordinates = np.zeros(bread.T.shape)
    coordinates[:, identified.kept] = np.linalg.inv(fit.bread[0])
    return estimates, WildClusterSampler(
        clusters, bread, coordinates, estimates, base.dense().root[0], nuisance_influence.T
    )


def _refuse_exactly_fitted_rows(design: Design, fit: Glm, sample: Sample) -> None:
    """Refuse a row with leverage 1, whose residual is 0 whatever its error."""
    if (exact := np.flatnonzero(fit.leverage[0] > MOST_LEVERAGE)).size:
        cause = " A category of an adjusted factor may have that one row." if design.adjusted_labels else ""
        raise DataError(
            f"The fit passes exactly through a row in the cell {design.cell_name(sample.cell[exact[0]])}, so robust "
            f"errors would be too small.{cause} Merge categories, or use variance='pooled'."
        )


def _cluster_influence(fit: Glm, nuisance: Nuisance, descriptors: Array, sample: Sample, clusters: Clusters) -> Array:
    """Return each cluster's influence on the nuisance parameters, as `(parameters, clusters)`, corrected for size."""
    assert sample.cluster is not None
    weighted = descriptors[0].T * sample.row_weights
    influence = np.zeros((nuisance.design.n_parameters, len(clusters)))
    for cell, rows in enumerate(fit.data.x.blocks):
        sums = [np.bincount(sample.cluster[rows], column[rows], len(clusters)) for column in weighted]
        _add_nuisance_influence(influence[None], nuisance, cell, np.array([sums]))
    # Shares and means enter an effect as a mean over everyone, in which a cluster's leverage is its share.
    shares = np.bincount(sample.cluster, sample.row_weights) / sample.row_weights.sum()
    influence /= np.sqrt(1 - (shares if clusters.is_cr2 else 1 / len(clusters)))
    return influence


def with_single_cluster_gaps(model: Model, fit: Glm, identified: Identified, sample: Sample) -> Model:
    """Mark as not estimable whatever rests on one cluster alone, whose residuals say nothing about its error."""
    if sample.cluster is None:
        return model
    bread = _padded_bread(fit, identified)
    return replace(model, gaps=with_single_unit_gaps(fit.basis, fit.leverage[0], sample.cluster, bread, model.gaps))


def _padded_bread(fit: Glm, identified: Identified) -> Array:
    """Return a factor of the coefficients' inverse information, with rows of zeros for all other parameters."""
    bread = np.zeros((identified.design.n_parameters, len(identified.kept)))
    bread[identified.kept] = fit.bread[0]
    return bread
