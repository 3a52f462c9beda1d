"""An effects model from rows of data."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import quietly
from ...estimation.checks.groups import with_groups
from ...estimation.covariance import sandwich
from ...estimation.simulation.copies import ExpandedRows
from ...frames.columns import Table, as_frame
from ...frames.frequencies import counted_rows, expanded
from ...inference.fit import with_cautions
from ...inference.model import Model
from ...inference.observed import Observed
from . import observed
from .estimators.assembly import DataSummary
from .estimators.cautions import residual_shape, unit_cautions
from .fit import EffectsFit
from .latent.assembly import latent_model
from .study.measurement import Measurement
from .study.options import Request
from .study.reading import Study, read_study
from .study.settings import Settings

_OBSERVED: dict[str, Callable[..., Model]] = {
    "classical": observed.classical_model,
    "robust": observed.robust_model,
    "generalized": observed.generalized_model,
}


@with_cautions
def fit_effects(
    data: Table,
    *,
    outcome: str,
    treatment: str,
    categorical: Sequence[str] = (),
    continuous: Sequence[str] = (),
    adjust: Sequence[str] = (),
    levels: Sequence[Any] | None = None,
    control: Any = None,
    group_weights: str | Mapping[Any, float] = "stochastic",
    covariate_means: str | Mapping[str, Any] | None = None,
    interactions: str | Sequence[str] = "all",
    estimator: str | None = None,
    family: str = "gaussian",
    exposure: str | None = None,
    variance: str | None = None,
    cluster: str | None = None,
    sample_weights: str | None = None,
    missing: str = "drop",
    measurement: Mapping[str, Sequence[str]] | None = None,
    loadings: str = "congeneric",
    randomized: bool = False,
    frequencies: str | None = None,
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
    adjust : list of str
        Covariates that enter additively and make no cells, such as a trial's stratifiers. Numbers get one slope, and
        labels an effect for each category; `"C(site)"` reads numbers as labels. Effects are averaged over the rows.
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
    exposure : str, optional
        For counts: a column such as the time at risk. Effects and adjusted means are then rates per unit of it.
    variance : {"pooled", "by_cell", "common", "quasi", "HC0", "HC1", "HC2", "HC3", "CR2"}, optional
        `"pooled"` by default, `"CR2"` with clusters, and `"HC3"` with weights alone (`"HC1"` for both in a latent
        or FIML model). Counts get `"quasi"` if they may vary more than a Poisson model allows. `"common"` makes
        every variance of a latent model equal across cells.
    cluster, sample_weights : str, optional
        Columns. They reach the shares and covariate means too.
    missing : {"drop", "raise", "fiml"}
        Dropped rows are counted in the report.
    measurement : mapping, optional
        The indicators of each latent variable, which may then be the outcome or a continuous covariate.
    loadings : {"congeneric", "tau-equivalent"}
    randomized : bool
        Equate the covariate means across treatments.
    frequencies : str, optional
        The column that says how often each row counts.

    Returns
    -------
    EffectsFit
        A `Fit` that also has the tables `effects`, `adjusted_means` and `cells`.

    References
    ----------
    - Keck, Mayer and Rosseel (2021), *Methodology* 17(4), 307–325: informative hypotheses about effects.
    - Mayer and Thoemmes (2019), *Multivariate Behavioral Research*: stochastic group weights.

    Examples
    --------
    >>> import orderstat as ost
    >>> fit = fit_effects(ost.datasets.therapy(), outcome="post", treatment="therapy",
    ...                   categorical=["gender"], continuous=["pre"])
    >>> list(fit.effects.index)
    ['AE10', 'AE20']
    """
    options = {
        "outcome": outcome,
        "treatment": treatment,
        "categorical": categorical,
        "continuous": continuous,
        "adjust": adjust,
        "levels": levels,
        "control": control,
        "group_weights": group_weights,
        "covariate_means": covariate_means,
        "interactions": interactions,
        "estimator": estimator,
        "family": family,
        "exposure": exposure,
        "variance": variance,
        "cluster": cluster,
        "sample_weights": sample_weights,
        "missing": missing,
        "measurement": measurement,
        "loadings": loadings,
        "randomized": randomized,
        "frequencies": frequencies,
    }
    frame = as_frame(data)
    request = Request.of(options, frame.columns)
    if frequencies is None:
        return _fit(frame, options, request)
    frame = counted_rows(frame, frequencies)
    of_rows = partial(_of_expanded, frame, options, request)
    if cluster is not None or sample_weights is not None or request.model_type == "latent":
        return of_rows()
    fit = _fit(frame, options, request)
    with quietly():
        return replace(fit, _model=ExpandedRows(of_rows).simulating(fit._model))


def _of_expanded(frame: pd.DataFrame, options: Mapping[str, Any], request: Request) -> EffectsFit:
    """Fit the model to the table with each row repeated as often as its frequency says."""
    return _fit(expanded(frame, options["frequencies"]), {**options, "frequencies": None}, request)


def _fit(frame: pd.DataFrame, options: Mapping[str, Any], request: Request) -> EffectsFit:
    """Read the study, estimate it in the way that `request` names, and add the notes and cautions about its data."""
    study = read_study(frame, options, request)
    is_fiml = options["missing"] == "fiml"
    design = study.design
    sample = study.sample
    settings = Settings.of(
        design, request.estimator, request.variance, options["group_weights"], options["covariate_means"]
    )
    settings = replace(settings, variance_is_default=options["variance"] is None)
    is_latent = request.model_type == "latent"
    if is_latent:
        model, summary = latent_model(study, settings, request.measurement, fiml=is_fiml)
        if sample.cluster is None:
            robust = None
            if not settings.robust:  # on a copy, since the caller may change the data before a test
                robust = partial(_robust_latent, deepcopy(study), settings, request.measurement, fiml=is_fiml)
            opinion = residual_shape(design, sample, model.theta).second_opinion(robust, "variance='HC1'")
            model = replace(model, second_opinion=replace(opinion, errors=()))  # its null simulation is too slow
    else:
        summary = DataSummary(sample.moments(design.n_cells))
        model = _OBSERVED[request.model_type](design, settings, summary.moments, sample)

    notes = study.notes
    if options["family"] == "gaussian" or settings.robust:
        notes += sandwich.describe(request.variance, sample.cluster, options["cluster"], options["sample_weights"])
    cautions = unit_cautions(design, sample, request.variance, has_leverage=not is_latent)
    model = with_groups(model.noting(*notes, cautions=cautions), study.groups)
    model = model.described(clusters=None if sample.cluster is None else int(sample.cluster.max()) + 1)
    model = model.described(event=f"{design.outcome} = 1" if design.family == "binomial" else "")
    if design.outcome not in request.measurement.indicators:
        model = model.described(observed=_observed(study))
    return EffectsFit(model, replace(summary, ranges=study.ranges))


def _observed(study: Study) -> Observed | None:
    """Return the outcome's observed mean, proportion or rate in each cell."""
    design, sample = study.design, study.sample
    if design.exposure:
        noun = "rate"
    elif design.family == "binomial":
        noun = "proportion"
    else:
        noun = "mean"
    exposure = None if sample.offset is None else np.exp(sample.offset)
    cells = {"cell": ([""] * design.n_cells, sample.cell)}
    observed = Observed.of(cells, sample.y, noun, copies=sample.frequencies, exposure=exposure)
    if observed and design.family != "gaussian":
        observed = replace(observed, squares=None)
    return observed and design.by_factor(observed)


def _robust_latent(study: Study, settings: Settings, measurement: Measurement, *, fiml: bool) -> Model:
    """Refit a latent or FIML model with HC1 errors, for the second opinion."""
    return latent_model(study, replace(settings, variance="HC1"), measurement, fiml=fiml)[0]
