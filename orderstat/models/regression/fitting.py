"""One front for regressions of every family. The formula layer makes the design, and an engine fits it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import quietly
from ...estimation.covariance import sandwich
from ...estimation.names.marginal_means import PREDICTORS, untransformed
from ...estimation.simulation.copies import Copies
from ...frames.columns import Table, as_frame, numbers
from ...frames.formulas.formula import Formula, parse_formula
from ...frames.frequencies import counted_rows, expanded
from ...inference.fit import Fit, keeping_warnings
from ...inference.model import Model
from ..linear import FormulaRows, fit_linear
from . import by_statsmodels, generalized, meta, mixed
from .coordinates import Coordinates
from .options import Request
from .outcomes import Outcome, ordinal_codes

_TITLES = {
    "gaussian": "Linear regression",
    "binomial": "Binomial regression",
    "poisson": "Poisson regression",
    "negative-binomial": "Negative binomial regression",
    "gamma": "Gamma regression",
    "ordinal": "Ordinal regression",
    "cox": "Cox regression",
}


@keeping_warnings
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
        `cbind(yes, n - yes)` for a binomial table, or `Surv(time, event)` and `strata(site)` for a Cox model.
    data : DataFrame
    family : {"gaussian", "binomial", "poisson", "negative-binomial", "gamma", "ordinal"}
        The last three, Cox models and other links need the extra `statsmodels`; random terms need the extra `mixed`.
    link : str, optional
        `"probit"`, `"cloglog"` or `"log"` for binomial, `"probit"` for ordinal, and `"inverse"` for gamma outcomes.
        By default the logit or the log.
    frequencies : str, optional
        The column that says how often each row counts.
    sampling_variance : str, optional
        The column of each study's variance. It makes this a random-effects meta-regression.
    estimator : {"ols", "ml"}, optional
        For a linear mixed model, `"ml"` replaces REML.
    variance : {"pooled", "quasi", "HC0", "HC1", "HC2", "HC3", "CR2"}, optional
        `"pooled"` is the model's own. Counts and binomial tables get `"quasi"` if they may vary more than that.
    cluster, sample_weights, missing
        As in `fit_linear`.

    Returns
    -------
    Fit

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
    if request.engine == "linear":
        linear = {name: own for name, own in options.items() if name not in ("family", "link", "sampling_variance")}
        return fit_linear(formula, frame, **linear)
    if frequencies is None:
        return _fit(parsed, frame, request, options)
    frame = counted_rows(frame, frequencies)
    of_rows = partial(_of_expanded, parsed, frame, request, options)
    is_plain = cluster is None and sample_weights is None and not parsed.pair and not parsed.learns_from_rows
    if not is_plain or request.engine not in ("glm", "statsmodels"):
        return of_rows()
    fit = _fit(parsed, frame, request, options)
    with quietly():
        return Fit(Copies(of_rows).simulating(fit._model)) if request.engine == "glm" else fit


def _of_expanded(formula: Formula, frame: pd.DataFrame, request: Request, options: Mapping[str, Any]) -> Fit:
    return _fit(formula, expanded(frame, options["frequencies"]), request, {**options, "frequencies": None})


def _fit(formula: Formula, frame: pd.DataFrame, request: Request, options: Mapping[str, Any]) -> Fit:
    of_studies = options["sampling_variance"]
    also_absent = None if of_studies is None else {of_studies: np.isnan(numbers(frame, of_studies))}
    data = FormulaRows.of(formula, frame, options, ordinal_codes if request.family == "ordinal" else None, also_absent)
    outcome = Outcome.of(data, request.family)
    coordinates = Coordinates.of(data, outcome.strata, is_centred=request.family in ("ordinal", "cox"))
    if request.engine == "glm":
        model = generalized.model_of(coordinates, outcome, data, request, is_default=options["variance"] is None)
    elif request.engine == "statsmodels":
        model = by_statsmodels.model_of(coordinates, outcome, data, request, is_default=options["variance"] is None)
    elif request.engine == "meta":
        model = meta.model_of(coordinates, data, numbers(frame, of_studies)[data.rows.keep], of_studies)
    else:
        clustered = partial(_clustered, formula, frame, options)
        model = mixed.model_of(coordinates, outcome, data, request, options["estimator"] != "ml", clustered)

    is_linear = request.family == "gaussian"
    model = coordinates.named(model, untransformed(formula.outcome.name)[1] if is_linear else request.link)
    kind = {
        "mixed": f"Mixed {_TITLES[request.family].lower()}".replace("poisson", "Poisson"),
        "meta": "Meta-regression",
    }
    link = f" ({request.link} link)" if options["link"] else ""
    model = model.described(
        title=f"{kind.get(request.engine, _TITLES[request.family])}{link}: {formula.text}",
        nobs=outcome.nobs,
        outcome=formula.outcome.name + " (linear predictor)" * (not is_linear),
        clusters=model.description.clusters or data.rows.n_clusters,
        ratio_of=_ratio_of(request),
        predictor=PREDICTORS.get(request.link, "linear predictor"),
    )
    notes = []
    if request.variance not in ("pooled", "quasi"):
        notes = sandwich.describe(request.variance, data.rows.clusters, options["cluster"], options["sample_weights"])
    return data.fit(model, notes, outcome.cautions(data, coordinates.rank))


def _clustered(formula: Formula, frame: pd.DataFrame, options: Mapping[str, Any], units: Array) -> Model:
    """The second opinion on a mixed model: its fixed terms alone, with errors that allow for these units."""
    frame = frame.assign(**{"\ue003": units})
    fixed = replace(formula, random=())
    options = {**options, "cluster": "\ue003", "estimator": None, "variance": None}
    if options["family"] == "gaussian":
        return fit_linear(fixed.fixed_text, frame, cluster="\ue003")._model
    return _fit(fixed, frame, Request.of(fixed, options), options)._model


def _ratio_of(request: Request) -> str:
    by_log = {"binomial": "risk", "gamma": "mean", "cox": "hazard"}.get(request.family, "rate")
    return {"logit": "odds", "log": by_log}.get(request.link, "")
