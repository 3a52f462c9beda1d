"""One front for regressions of every family. The formula layer makes the design, and the family its likelihood."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import quietly
from ...estimation.checks.curves import Residuals
from ...estimation.covariance import sandwich
from ...estimation.regression.likelihood import Fitted
from ...estimation.responses.base import Fittable
from ...estimation.simulation.copies import ExpandedRows
from ...frames.columns import Table, as_frame, numbers
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...frames.frequencies import counted_rows, expanded
from ...inference.fit import Fit, with_cautions
from ...inference.model import Model
from ..linear import FormulaRows, fit_linear, with_curve_opinions
from . import fixed, meta, mixed
from .coordinates import Coordinates
from .options import Request
from .outcomes import Outcome, ordinal_codes


@with_cautions
def fit_regression(
    formula: str,
    data: Table,
    *,
    family: str = "gaussian",
    link: str | None = None,
    frequencies: str | None = None,
    sampling_variance: str | None = None,
    estimator: str | None = None,
    variance: str | None = None,
    cluster: str | None = None,
    sample_weights: str | None = None,
    missing: str = "drop",
) -> Fit:
    """Fit a linear, generalized, ordinal, survival, mixed or meta-analytic regression.

    Hypotheses use shapes such as `increasing(dose)`, the levels' labels, `Fitted[...]`, `Slope[...]` and the
    coefficients, all on the scale of the link. `Response[...]` is a probability or a rate.

    Parameters
    ----------
    formula : str
        As in `fit_linear`. It may also have random terms such as `(1 + x | id)`, an `offset(log(t))`, the outcome
        `cbind(yes, n - yes)` for a binomial table, or for a Cox model `Surv(time, event)`,
        `Surv(start, stop, event)` and `strata(site)`.
    data : DataFrame
    family : {"gaussian", "binomial", "poisson", "negative-binomial", "gamma", "ordinal"}
    link : str, optional
        `"probit"`, `"cloglog"` or `"log"` for binomial, `"probit"` for ordinal, and `"inverse"` for gamma outcomes.
        By default the logit or the log.
    frequencies : str, optional
        The column that says how often each row counts.
    sampling_variance : str, optional
        The column of each study's variance. It makes this a random-effects meta-regression; for several effect
        sizes from each study, add `(1 | study)`.
    estimator : {"ols", "ml"}, optional
        For a linear mixed model, `"ml"` replaces REML.
    variance : {"pooled", "quasi", "HC0", "HC1", "HC2", "HC3", "CR2"}, optional
        `"pooled"` is the model's own. Counts and binomial tables get `"quasi"` if they may vary more than that.
    cluster, sample_weights, missing
        As in `fit_linear`.

    Returns
    -------
    Fit

    References
    ----------
    - MacKinnon and White (1985), *Journal of Econometrics* 29, for robust errors.
    - Pustejovsky and Tipton (2018), *Journal of Business & Economic Statistics* 36, for CR2 errors.
    - Kuznetsova, Brockhoff and Christensen (2017), *Journal of Statistical Software* 82, for mixed models.
    - Knapp and Hartung (2003), *Statistics in Medicine* 22, for meta-regression.

    Examples
    --------
    >>> table = {"dose": [0, 10, 20], "cured": [6, 15, 25], "n": [40, 40, 40]}  # simulated
    >>> fit = fit_regression("cbind(cured, n - cured) ~ C(dose)", table, family="binomial")
    >>> result = fit.test("increasing(dose)")
    >>> result.verdict, result.table["estimate"].round(1).tolist()  # odds ratios
    ('established', [1.0, 3.4, 9.4])
    """
    options: dict[str, Any] = {
        "family": family,
        "link": link,
        "frequencies": frequencies,
        "sampling_variance": sampling_variance,
        "estimator": estimator,
        "variance": variance,
        "cluster": cluster,
        "sample_weights": sample_weights,
        "missing": missing,
    }
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns, with_specials=True, aside=(frequencies, sampling_variance))
    request = Request.of(parsed, options)
    if request.is_least_squares:
        linear = {name: value for name, value in options.items() if name not in ("family", "link", "sampling_variance")}
        return fit_linear(formula, frame, **linear)
    if frequencies is None:
        return _fit(parsed, frame, request, options)
    frame = counted_rows(frame, frequencies)
    fit_expanded = partial(_of_expanded, parsed, frame, request, options)
    is_plain = cluster is None and sample_weights is None and not parsed.pair and not parsed.learns_from_rows
    if not is_plain or request.is_mixed or request.is_meta:
        return fit_expanded()
    fit = _fit(parsed, frame, request, options)
    with quietly():
        return Fit(ExpandedRows(fit_expanded).simulating(fit._model))


def _of_expanded(formula: Formula, frame: pd.DataFrame, request: Request, options: Mapping[str, Any]) -> Fit:
    """Return the fit to a table of frequencies, with each row repeated as often as it counts."""
    return _fit(formula, expanded(frame, options["frequencies"]), request, {**options, "frequencies": None})


def _fit(formula: Formula, frame: pd.DataFrame, request: Request, options: Mapping[str, Any]) -> Fit:
    """Return the fit of any request but least squares: a mixed model, a meta-regression, or one of fixed terms."""
    variance_column = options["sampling_variance"]
    also_absent = {variance_column: np.isnan(numbers(frame, variance_column))} if request.is_meta else None
    read_outcome = ordinal_codes if request.family.name == "ordinal" else None
    data = FormulaRows.of(formula, frame, options, read_outcome, also_absent)
    outcome = Outcome.of(data, request)
    coordinates = Coordinates.of(data, outcome)
    cautions = outcome.cautions(data, request, coordinates.rank)

    variances = numbers(frame, variance_column)[data.rows.keep] if request.is_meta else None
    if variances is not None:
        cautions += meta.checked_variances(variances, variance_column, coordinates.rank)
    if request.is_mixed:
        clustered = partial(_clustered, formula, frame, options)
        model = mixed.model_of(coordinates, outcome, data, variances, options["estimator"] != "ml", clustered)
    elif variances is not None:
        model = meta.model_of(coordinates, data, request, variances)
    else:
        model = fixed.model_of(coordinates, outcome, data, request)

    residuals = partial(_residuals, model, coordinates, outcome, variances)
    model = with_curve_opinions(model, data, residuals, partial(fit_regression, data=frame, **options))

    link = f" ({request.link} link)" if options["link"] else ""
    model = request.described(outcome.described(model, data), formula).described(
        title=f"{request.title}{link}: {formula.text}",
        nobs=outcome.nobs,
        clusters=model.description.clusters or data.rows.n_clusters,
        analysis=data.analysis(request.in_words),
    )
    if request.is_meta and (observed := model.description.observed):  # effect sizes are not standardized again
        model = model.described(observed=replace(observed, squares=None))
    notes = []
    if request.variance not in ("pooled", "quasi"):
        notes = sandwich.describe(request.variance, data.rows.clusters, options["cluster"], options["sample_weights"])
    return data.fit(model, notes, cautions)


def _residuals(model: Model, coordinates: Coordinates, outcome: Outcome, variances: Array | None) -> Residuals:
    """Return the rows' scores and weights around the fixed terms, by which a curve's fit is checked.

    With random terms, the grouping with the fewest units gives the clusters.
    """
    data = coordinates.data
    evaluated = data.evaluated
    coefficients, thresholds = np.split(model.theta, [len(coordinates.to_formula)])
    gamma = coordinates.from_formula @ coefficients
    if isinstance(outcome.response, Fittable):
        fit = Fitted(fixed.regression_of(coordinates, outcome, data), np.append(gamma, thresholds)[None])
        scores, weights = (part[0] for part in outcome.response.working(fit.predictor, fit.ancillary))
    else:
        weights = (
            np.ones(len(evaluated.y)) if variances is None else 1 / (variances + (model.description.dispersion or 0))
        )
        scores = weights * (evaluated.y - coordinates.x @ gamma)
    if data.rows.weights is not None:
        scores, weights = scores * data.rows.weights, weights * data.rows.weights
    groupings = [evaluated.units(term.units)[0] for term in evaluated.formula.random]
    units = min(groupings, key=np.max) if groupings else data.rows.clusters
    basis = np.column_stack([coordinates.x, np.ones(len(weights))]) if coordinates.is_centred else coordinates.x
    return Residuals(basis, scores, weights, outcome.frequencies, units)


def _clustered(formula: Formula, frame: pd.DataFrame, options: Mapping[str, Any], units: Array) -> Model:
    """Return the second opinion on a mixed model: its fixed terms alone, with CR2 errors clustered by these units."""
    name = "unit" + "_" * max(len(str(column)) for column in frame.columns)  # it is no column yet
    frame = frame.assign(**{name: units})
    without_random = replace(formula, random=())
    options = {**options, "cluster": name, "estimator": None, "variance": "CR2"}
    request = Request.of(without_random, options)
    if request.is_least_squares:
        return fit_linear(without_random.fixed_text, frame, cluster=name)._model
    return _fit(without_random, frame, request, options)._model
