"""Degrees of freedom and warnings for statsmodels fits with a sandwich, which take their covariance as known."""

from typing import Any

import numpy as np

from ...._arrays import Array
from ....errors import Caution
from ....estimation.simulation.normal import with_cluster_df
from ....inference.model import Model
from ..checks.clusters import clusterings, few_rows, few_stretches, influences, with_cluster_checks

MANY_DF = 100
"""The degrees of freedom beyond which the fit's normal reference is sound, so its summary's p-values are kept."""
_DRISCOLL_KRAAY = ("hac-groupsum", "nw-groupsum")


def with_clusters(model: Model, results: Any, kinds: set[str], covariance: str) -> Model:
    """Return the model with the cautions that a sandwich needs, and with degrees of freedom if its clusters are few."""
    groups = _groups(results, kinds, covariance)
    if groups is None:
        return model.noting(cautions=_without_clusters(results, kinds, covariance.lower()))
    unit = "periods" if covariance.lower() in _DRISCOLL_KRAAY else "clusters"
    ways = clusterings(groups)
    count = int(ways[0].max()) + 1
    if np.isinf(model.estimates.df.nominal) and 0 < count - 1 <= MANY_DF:
        note = f"The tests have {count - 1} degrees of freedom, from the {count} {unit}."
        model = with_cluster_df(model, ways[0]).noting(note)
    weights = _weights(results.model, kinds) if len(results.model.exog) == len(groups) else []
    return with_cluster_checks(model, ways, weights, unit)


def _weights(source: Any, kinds: set[str]) -> list[tuple[str, Array]]:
    """Return each coefficient's name, and the rows' weights in its estimate."""
    x = np.asarray(source.wexog if "WLS" in kinds else source.exog, dtype=float)
    has_baseline = bool(kinds & {"PHReg", "OrderedModel"})
    return influences(source.exog_names, x, centre=has_baseline)


def _without_clusters(results: Any, kinds: set[str], covariance: str) -> list[Caution]:
    """Return a caution if an unclustered sandwich rests on few rows, or on few stretches of time."""
    source = results.model
    if getattr(source, "exog", None) is None:
        return []
    if covariance in ("hac-panel", "nw-panel"):
        groups, time = (np.asarray(results.cov_kwds[key]) for key in ("groups", "time"))
        starts = groups[1:] != groups[:-1] if groups.ndim else time[1:] < time[:-1]  # as statsmodels finds its series
        return few_stretches(_weights(source, kinds), np.append(0, np.cumsum(starts)), results.cov_kwds["maxlags"])
    is_row_a_unit = np.all(getattr(source, "freq_weights", 1) == 1)
    return few_rows(_weights(source, kinds)) if covariance in ("hc0", "hc1", "hc2", "hac") and is_row_a_unit else []


def _groups(results: Any, kinds: set[str], covariance: str) -> Any:
    """Return each row's cluster, or its period under Driscoll-Kraay errors; or `None` if the fit has neither."""
    if "GEE" in kinds:
        return results.model.groups
    if covariance.lower() in _DRISCOLL_KRAAY:
        return results.cov_kwds["time"]
    if covariance != "cluster":
        return None
    if "PHReg" in kinds:
        return results.groups if hasattr(results, "groups") else results.model.groups
    return results.cov_kwds.get("groups")
