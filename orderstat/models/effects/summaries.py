"""An effects model from a published table of means, standard deviations and counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import choice
from ...errors import DataError
from ...estimation.covariance import sandwich
from ...frames.columns import Table, as_frame, as_names, numbers, require_distinct_roles
from ...inference.fit import with_cautions
from ...inference.observed import Observed
from .estimators.assembly import DataSummary
from .fit import EffectsFit
from .observed import classical_model
from .study.design import Design
from .study.moments import Moments
from .study.options import Request
from .study.reading import Grouping
from .study.settings import Settings

_COUNT_LIMIT = 1e15
"""The count from which a cell is refused: a round number below 2^53, where floats begin to skip integers."""


@with_cautions
def from_cell_summaries(
    table: Table,
    *,
    treatment: str,
    categorical: Sequence[str] = (),
    mean: str = "mean",
    sd: str = "sd",
    n: str = "n",
    levels: Sequence[Any] | None = None,
    control: Any = None,
    group_weights: str | Mapping[Any, float] = "stochastic",
    interactions: str | Sequence[str] = "all",
    estimator: str | None = None,
    variance: str | None = None,
) -> EffectsFit:
    """Return the fit that `fit_effects` would give, from a table with one row for each cell.

    Parameters
    ----------
    table : DataFrame
    mean, sd, n : str
        The columns of means, standard deviations (divisor n - 1) and counts.
    treatment, categorical, levels, control, group_weights, interactions, estimator
        As in `fit_effects`.
    variance : {"pooled", "by_cell"}, optional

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
    >>> table = {"dose": [0, 1, 2], "mean": [5.0, 5.6, 6.5], "sd": [1.9, 2.1, 2.0], "n": [30, 30, 30]}
    >>> from_cell_summaries(table, treatment="dose").test("AE20 > AE10 > 0").verdict
    'supported'
    """
    choice("variance", variance, (None, "pooled", "by_cell"))
    frame = as_frame(table)
    categorical = as_names("categorical", categorical)
    request = Request.of(
        {"group_weights": group_weights, "interactions": interactions, "estimator": estimator, "variance": variance}
    )
    require_distinct_roles({"treatment": [treatment], "categorical": categorical, "mean": [mean], "sd": [sd], "n": [n]})
    grouping = Grouping.read(frame, treatment, categorical, levels, control)
    sizes, means, sds = _read_summaries(frame, grouping, n, mean, sd)
    keep = sizes > 0
    cell, strata = grouping.cells(keep, 0)
    labels = grouping.treatment.labels
    counts, y_mean, yy = np.zeros((3, len(labels) * len(strata)))
    counts[cell] = sizes[keep]
    y_mean[cell] = means[keep]
    yy[cell] = (np.nan_to_num(sds) ** 2 * (sizes - 1))[keep]
    design = Design(
        outcome="the outcome",
        treatment=str(treatment),
        levels=labels,
        counts=counts.astype(int),
        categorical=list(map(str, categorical)),
        strata=strata,
        interactions=request.interactions,
        ordered=grouping.treatment.ordered,
        strata_ordered=all(coded.ordered for coded in grouping.categorical.values()),
    )
    if len(set(cell)) < len(cell):
        repeated = design.cell_name(int(np.bincount(cell).argmax()))
        raise DataError(f"The table has several rows for the cell {repeated}. Name all its factors in categorical.")
    moments = Moments.of(counts, y_mean[:, None], yy[:, None, None], 1)
    settings = Settings.of(design, request.estimator, request.variance, group_weights, None)
    model = classical_model(design, settings, moments)
    notes = [f"Computed from cell summaries of {design.counts.sum():,} observations.", *grouping.notes]
    notes += sandwich.describe(request.variance, None, None, None)
    level_sizes = design.counts.reshape(len(labels), -1).sum(axis=1).tolist()
    groups = {design.treatment: dict(zip(labels, level_sizes, strict=True))}
    model = model.noting(*notes).described(groups=groups, observed=_observed(design, counts, y_mean, yy))
    return EffectsFit(model, DataSummary(moments))


def _read_summaries(frame: pd.DataFrame, grouping: Grouping, n: str, mean: str, sd: str) -> tuple[Array, Array, Array]:
    """Return the columns of counts, means and standard deviations. Refuse a row that cannot describe a cell."""
    sizes, means, sds = (numbers(frame, name) for name in (n, mean, sd))
    is_count = (sizes >= 0) & (sizes % 1 == 0) & (sizes < _COUNT_LIMIT)
    faults = {
        f"{n!r} must be a whole number of at least 0": ~is_count,
        f"{mean!r} is missing": np.isnan(means) & (sizes > 0),
        f"{sd!r} must be a number of at least 0": (sds < 0) | (np.isnan(sds) & (sizes > 1)),
        **{f"{name!r} is missing": mask for name, mask in grouping.missing.items()},
    }
    for problem, mask in faults.items():
        if mask.any():
            raise DataError(f"In row {mask.argmax() + 1} of the table, {problem}. Correct it.")
    if not sizes.any():
        raise DataError(f"Column {n!r} is 0 throughout. Give each cell's count.")
    return sizes, means, sds


def _observed(design: Design, counts: Array, means: Array, squares: Array) -> Observed | None:
    """Return the cells' counts, means and sums of squares for a report, labelled by the design's factors."""
    observed = Observed.of({"cell": ([""] * len(counts), np.arange(len(counts)))}, means, copies=counts)
    return None if observed is None else design.by_factor(replace(observed, squares=squares))
