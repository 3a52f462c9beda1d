"""An effects model from rows of data."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._options import choice
from ..errors import DataError
from . import sandwich
from .columns import Table, as_frame, as_names, numbers
from .effects.assembly import observed_model
from .effects.design import Design, Feature, interaction_terms
from .effects.fit import Description, EffectsFit
from .effects.glm import FAMILIES
from .effects.moments import Sample
from .effects.reading import Grouping, require_distinct_roles
from .effects.settings import Settings
from .latent.assembly import latent_model
from .latent.structure import LOADINGS, Measurement
from .selection import MISSING, select_rows


def fit_effects(
    data: Table,
    *,
    outcome: str,
    treatment: str,
    categorical: Sequence[str] = (),
    continuous: Sequence[str] = (),
    levels: Sequence[Any] | None = None,
    control: Any = None,
    group_weights: str | Mapping[Any, float] = "stochastic",
    covariate_means: str | Mapping[str, Any] | None = None,
    interactions: str | Sequence[str] = "all",
    estimator: str | None = None,
    family: str = "gaussian",
    variance: str | None = None,
    cluster: str | None = None,
    sample_weights: str | None = None,
    missing: str = "drop",
    measurement: Mapping[str, Sequence[str]] | None = None,
    loadings: str = "congeneric",
    randomized: bool = False,
) -> EffectsFit:
    """Estimate the average and conditional effects of a treatment.

    The model is a regression on the continuous covariates in each cell of treatment by categorical
    covariates. Hypotheses name its quantities as `AE10`, `AE[label]`, `AdjM0`, `ES10` or `AE10[sex=f]`.

    Parameters
    ----------
    data : DataFrame
        pandas or Polars, an Arrow table, or a mapping of columns.
    outcome, treatment : str
    categorical, continuous : list of str
        Covariates. A continuous one may be a product or power of columns: `"a*b"`, `"a^2"`.
    levels, control
        The order of the treatment levels (else a Categorical's, else a natural sort), and a level to
        move to the front.
    group_weights : {"stochastic", "fixed", "equal"} or mapping
        Whether the cell sizes would vary in a new sample; or equal, or known, shares of the categories.
    covariate_means : {"stochastic", "fixed"} or mapping, optional
        By default stochastic if the group weights are. A mapping gives known means: for each covariate a
        number, which holds in every category, or a mapping by category.
    interactions : "all" or list
        Out of `"X:K"`, `"X:Z"`, `"K:Z"`, `"X:K:Z"` (treatment, categorical, continuous).
    estimator : {"ols", "ml"}, optional
        Least squares, unless the model needs maximum likelihood.
    family : {"gaussian", "binomial", "poisson"}
        Effects are always on the outcome's own scale.
    variance : {"pooled", "by_cell", "common", "HC0", "HC1", "HC2", "HC3"}, optional
        `"pooled"` by default, `"HC1"` with clusters or weights. `"common"` makes every variance of a
        latent model equal across cells.
    cluster, sample_weights : str, optional
        Columns. They reach the shares and covariate means too.
    missing : {"drop", "raise", "fiml"}
        Dropped rows are counted in the report.
    measurement : mapping, optional
        The indicators of each latent variable, which may then be the outcome or a continuous covariate.
    loadings : {"congeneric", "tau-equivalent"}
    randomized : bool
        Equate the covariate means across treatments.

    Examples
    --------
    >>> import orderstat as ost
    >>> fit = fit_effects(ost.datasets.therapy(), outcome="post", treatment="therapy",
    ...                   categorical=["gender"], continuous=["pre"])
    >>> list(fit.effects.index)
    ['AE10', 'AE20']
    """
    choice("family", family, FAMILIES)
    choice("missing", missing, MISSING)
    choice("loadings", loadings, LOADINGS)
    if not isinstance(randomized, bool | np.bool_):
        raise DataError(f"randomized must be True or False, not {randomized!r}.")
    frame, terms = as_frame(data), interaction_terms(interactions)
    categorical, continuous = as_names("categorical", categorical), as_names("continuous", continuous)
    latent = Measurement.of(measurement, loadings, [outcome, *continuous], frame.columns)
    features = [Feature.parse(name, [*map(str, frame.columns), *latent.indicators]) for name in continuous]
    bases = list(dict.fromkeys(name for feature in features for name, _ in feature.powers))
    indicators = [name for own in latent.indicators.values() for name in own]
    require_distinct_roles(
        {
            "outcome": [outcome],
            "treatment": [treatment],
            "categorical": categorical,
            "continuous": bases,
            "indicator": indicators,
        }
    )
    require_distinct_roles({"continuous": continuous})
    joint = bool(latent.indicators) or missing == "fiml"
    variance = sandwich.resolve_variance(variance, ("pooled", "by_cell", "common"), cluster, sample_weights)
    estimator = estimator_for(estimator, family, variance, joint, sample_weights is not None)

    grouping = Grouping.read(frame, treatment, categorical, levels, control)
    columns = {
        name: numbers(frame, name) for name in map(str, (*bases, outcome, *indicators)) if name not in latent.indicators
    }
    absent = {name: np.isnan(values) for name, values in columns.items()}
    if missing == "fiml":
        absent = {"all measures": np.logical_and.reduce(list(absent.values()))}
    rows = select_rows(frame, {**absent, **grouping.missing}, missing, cluster, sample_weights)
    keep, notes = rows.keep, [rows.note, *grouping.notes]
    cell, strata = grouping.cells(keep, len(features))
    labels, ordered = grouping.treatment.labels, grouping.treatment.ordered
    del absent, grouping  # with millions of rows, these would add to the peak memory

    z, ranges = _features(features, columns, keep, len(cell), latent)
    centre = np.array([np.nanmean(row) if joint else row.mean() for row in z])
    z -= centre[:, None]
    counts = np.bincount(cell, minlength=len(labels) * len(strata))
    design = Design(
        str(outcome),
        str(treatment),
        labels,
        list(map(str, categorical)),
        strata,
        features,
        centre,
        counts,
        terms,
        bool(randomized),
        family,
    )
    settings = Settings.of(design, estimator, variance, group_weights, covariate_means)
    sample = Sample(cell, z, np.array(columns[latent.marker(str(outcome))][keep]), rows.weights, rows.clusters)
    if joint:
        measured = {name: columns[name][keep] for name in indicators}
        model, description = latent_model(
            design, settings, latent, sample, measured, fiml=missing == "fiml", ordered=ordered
        )
    else:
        moments = sample.moments(design.n_cells)
        model, description = observed_model(design, settings, moments, sample, ordered), Description(moments)
    if family == "gaussian" or settings.robust:
        notes += sandwich.describe(variance, rows.clusters, cluster, sample_weights)
    return EffectsFit._of(model, replace(description, ranges=ranges, clustered=cluster is not None), notes)


EFFECTS_OPTIONS = tuple(inspect.signature(fit_effects).parameters)[1:]


def estimator_for(estimator: str | None, family: str, variance: str, joint: bool, weighted: bool) -> str:
    choice("estimator", estimator, (None, "ols", "ml"))
    if family != "gaussian" and joint:
        raise DataError("Latent variables and missing='fiml' need family='gaussian'.")
    if estimator == "ols" and (joint or family != "gaussian"):
        raise DataError("This model needs maximum likelihood. Leave estimator out, or use 'ml'.")
    unavailable = ("HC2", "HC3") if joint else ("common",) if family == "gaussian" else ("common", "by_cell")
    if variance in unavailable or (variance == "pooled" and weighted and (joint or family != "gaussian")):
        raise DataError(f"variance={variance!r} is not available for this model. Leave it out, or use 'HC1'.")
    return estimator or ("ml" if joint or family != "gaussian" else "ols")


def _features(
    features: list[Feature], columns: dict[str, Array], keep: Array | slice, size: int, latent: Measurement
) -> tuple[Array, dict[str, tuple[float, float]]]:
    """The values of the features, and the range of each column. A latent variable's are its marker's."""
    z, ranges = np.ones((len(features), size)), {}
    for row, feature in zip(z, features, strict=True):
        for name, power in feature.powers:
            values = columns[latent.marker(name)][keep]
            ranges[name] = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
            if np.isnan(ranges[name][0]):
                raise DataError(f"Column {latent.marker(name)!r} has no values. Remove it.")
            if not feature.is_column and (name in latent.indicators or np.isnan(values).any()):
                raise DataError(
                    f"{feature.name!r} is a product or power of {name!r}, which is latent or incomplete; the normal "
                    "model cannot describe that. Remove the term, or use observed scores and missing='drop'."
                )
            row *= values if power == 1 else values**power
    return z, ranges
