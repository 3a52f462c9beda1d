"""From the rows of a latent or incomplete effects model to the `Model` that the core works with."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ...._arrays import Array, correlation, independent_rows, square_root
from ...._options import listing
from ....errors import ConvergenceError, DataError
from ....estimation.abilities import Abilities
from ....estimation.options import ROBUST
from ....estimation.simulation.normal import with_cluster_df
from ....inference.estimates import Estimates
from ....inference.model import SANDWICH, Method, Model
from ..estimators.assembly import DataSummary, effects_model
from ..estimators.identification import Identified, identify
from ..quantities.averages import Averaging
from ..study.measurement import Measurement
from ..study.moments import Moments
from ..study.reading import Study
from ..study.settings import Settings
from .diagnostics import fit_indices, indicator_table
from .estimation import LatentEstimator, Measures, starting_values
from .patterns import CellPatterns
from .sampling import LatentSampler, refitted_draws
from .structure import Structure

_NEGLIGIBLE_LOG_RATIO = 0.1
"""A log ratio of variances that changes effect sizes by about 5%. Less gets no warning, however large the sample."""


def latent_abilities(variance: str, *, is_clustered: bool) -> Abilities:
    """Return what a `latent_model` can do."""
    return Abilities(refitted_draws(is_clustered=is_clustered), SANDWICH if variance in ROBUST else None)


def latent_model(study: Study, settings: Settings, measurement: Measurement, fiml: bool) -> tuple[Model, DataSummary]:
    """Fit the multigroup structural equation model by maximum likelihood; return it, and its summary of the data."""
    design = study.design
    sample = study.sample
    if np.isnan(sample.y).all():
        raise DataError(f"Column {measurement.marker(design.outcome)!r} has no values. Check the data.")
    structure = Structure(design, measurement, settings.variance, float(np.nanmean(sample.y)))
    measures = _measures(study, structure)
    patterns = measures.patterns
    _check_cells(structure, patterns)
    if sample.cluster is not None:
        _require_several_clusters(structure, sample.cell, sample.cluster)
    saturated = patterns.saturated()
    mean, cov = saturated or patterns.independent()
    identified, free = _free_parameters(structure, patterns, mean, cov)

    estimator = LatentEstimator(structure, settings, free, fiml)
    likelihood = estimator.likelihood(measures)
    start = starting_values(structure, mean, cov)
    start[design.sizes] = likelihood.log_sizes
    estimator.inverse_root(likelihood, start)  # refuses an unidentified model before iterating on it
    estimates = estimator.estimate(measures, start)
    theta = estimates.theta[0]
    _require_admissible(structure, theta)

    extra = structure.names[design.n_parameters :]
    unit_caution = _unit_caution(structure, theta, cov)
    abilities = latent_abilities(settings.variance, is_clustered=sample.cluster is not None)
    model = effects_model(Averaging(design, settings, theta), identified, estimates, abilities, extra, unit_caution)
    model = model.noting(*_assumptions(measurement, settings, patterns, fiml, saturated is None))
    model = model.with_methods(n_parameters=len(free), inadmissible=structure.inadmissible)
    sampler = LatentSampler(estimator, measures, likelihood, saturated or structure.implied(theta))
    model = replace(model, simulation=abilities.simulation(sampler))
    if settings.variance_is_default:
        model = with_cluster_df(model, sample.cluster)
    return model, _data_summary(structure, patterns, estimates, len(free), saturated)


def _measures(study: Study, structure: Structure) -> Measures:
    """Return the rows of the structure's observed variables, in their original units."""
    sample = study.sample
    covariates = sample.z + study.design.centre[:, None]
    columns = dict(zip(structure.variables, [*covariates, sample.y], strict=True)) | study.indicators
    values = np.array([columns[name] for name in structure.observed])
    return Measures(np.searchsorted(structure.cells, sample.cell), values, sample.weights, sample.cluster)


def _free_parameters(structure: Structure, patterns: CellPatterns, mean: Array, cov: Array) -> tuple[Identified, Array]:
    """Return which regression coefficients are identified, and the indices of all free parameters.

    `mean` and `cov` are the cells' unrestricted moments, in which each variable's marker stands in for it.
    """
    design = structure.design
    markers = np.flatnonzero(structure.is_marker)
    marker_moments = _moments(structure, patterns, mean[:, markers] - structure.centre, cov[:, markers][:, :, markers])
    identified = identify(design, marker_moments, separate_variances=False)
    is_free = np.asarray(structure.flat_mapping.any(axis=0))
    is_free[design.beta] = np.isin(np.arange(design.beta.stop), identified.kept)
    return identified, np.flatnonzero(is_free)


def _require_admissible(structure: Structure, theta: Array) -> None:
    """Refuse estimates that no population can have, such as a negative variance."""
    if faults := structure.inadmissible(theta):
        raise ConvergenceError(
            f"The estimates are not admissible: {listing(faults, 4, '; ')}. The cells may be too small or the "
            "model wrong: try loadings='tau-equivalent', variance='common', or other indicators."
        )


def _data_summary(
    structure: Structure,
    patterns: CellPatterns,
    estimates: Estimates,
    n_free: int,
    saturated: tuple[Array, Array] | None,
) -> DataSummary:
    """Return the cells' model-implied moments and error variances, the table of indicators, and the fit indices."""
    theta = estimates.theta[0]
    local = structure.local(theta)
    errors = np.zeros((structure.design.n_cells, int(structure.has_error.sum())))
    errors[structure.cells] = local.errors[:, structure.has_error]
    mean, cov, _ = structure.structural(local)
    return DataSummary(
        _moments(structure, patterns, mean, cov),
        measurement=indicator_table(structure, theta, estimates.root[0]),
        fit_indices=fit_indices(structure, patterns, theta, n_free, saturated),
        error_variances=errors,
    )


def _unit_caution(structure: Structure, theta: Array, observed_cov: Array) -> str:
    """Return a warning if the control group's model-implied standard deviation is far from its observed one.

    The implied one is the unit of effect sizes, and pooling across cells can move it.
    """
    design = structure.design
    control = design.level_of[structure.cells] == 0
    sizes = design.counts[structure.cells][control]
    if not sizes.any():
        return ""
    marker = np.flatnonzero(structure.is_marker)[-1]
    implied, observed = (sizes @ cov[control, marker, marker] for cov in (structure.implied(theta)[1], observed_cov))
    log_variance_error = np.sqrt(2 / sizes.sum())
    if abs(np.log(implied / observed)) < max(2 * log_variance_error, _NEGLIGIBLE_LOG_RATIO):
        return ""
    return (
        f"The model gives the control group's outcome {np.sqrt(implied / observed):.2f} times its observed standard "
        "deviation, which is the unit of effect sizes. Use variance='by_cell'."
    )


def _moments(structure: Structure, patterns: CellPatterns, mean: Array, cov: Array) -> Moments:
    """Return centred means and covariances of the structural variables as `Moments`, as if they were observed."""
    cells = structure.cells
    count = structure.design.n_cells
    n = np.zeros(count)
    means = np.zeros((count, *mean.shape[1:]))
    products = np.zeros((count, *cov.shape[1:]))
    n[cells] = patterns.cell_sizes
    means[cells] = mean
    means[:, -1] += structure.centre[-1]
    products[cells] = cov * (n[cells] * (1 - 1 / structure.design.counts[cells]))[:, None, None]
    return Moments.of(n, means, products, 1)


def _check_cells(structure: Structure, patterns: CellPatterns) -> None:
    """Refuse a cell with too few rows, or with a variable that is missing, constant or collinear there."""
    design = structure.design
    names = structure.observed
    mean, cov = patterns.independent()
    for row, cell in enumerate(structure.cells):
        where = f"the cell {design.cell_name(cell)}"
        in_cell = patterns.cell == row
        if design.counts[cell] <= len(names):
            raise DataError(
                f"There are {design.counts[cell]} rows in {where}, too few for {len(names)} observed variables. "
                "Merge categories, or drop a covariate."
            )
        varies = np.diag(cov[row]) > 1e-26 * mean[row] ** 2
        useless = list(compress(names, ~varies))
        if not useless and patterns.seen[in_cell].all():
            kept = independent_rows(square_root(correlation(patterns.cov[in_cell][0])[0]), 1e-5)
            useless = [name for index, name in enumerate(names) if index not in kept]
        if useless:
            raise DataError(
                f"In {where}, {listing(useless)} is missing throughout, constant, or a linear function of other "
                "variables. Remove it, or merge categories."
            )


def _require_several_clusters(structure: Structure, row_cells: Array, cluster: Array) -> None:
    """Refuse a cell whose rows all lie in one cluster."""
    for cell in structure.cells:
        if not np.ptp(np.asarray(cluster)[row_cells == cell]):
            raise DataError(
                f"The cell {structure.design.cell_name(cell)} lies in a single cluster. Clustered errors need several "
                "in each."
            )


def _assumptions(
    measurement: Measurement, settings: Settings, patterns: CellPatterns, fiml: bool, undetermined: bool
) -> list[str]:
    """Return the report's sentences on the measurement model, the incomplete rows and the fit indices."""
    lines = [
        f"{name} is latent, measured by {listing(indicators)}, on the scale of {indicators[0]}."
        for name, indicators in measurement.indicators.items()
    ]
    if lines:
        lines.append(f"Loadings ({measurement.loadings}) and intercepts are equal across cells.")
    if fiml:
        incomplete = int((~patterns.seen[patterns.of_row]).any(axis=1).sum())
        lines.append(f"{incomplete:,} incomplete rows are kept by full-information likelihood, as missing at random.")
    lines = list(map(Method, lines))
    if settings.robust:
        lines.append("The fit indices are not corrected for non-normality.")
    if undetermined:
        lines.append("The data do not determine a saturated model, so there is no test of fit.")
    return lines
