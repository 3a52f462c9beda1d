"""Another library's sandwich covariance: how many units it rests on, and its repair if it is indefinite."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array, as_divisor, correlation, gram, norms, thin_root
from ....errors import Caution, warn
from ....estimation.checks.few_units import few_units
from ....frames.selection import unit_numbers
from ....inference.model import Model

ADVICE = "For a linear, logistic or Poisson model, fit_linear or fit_effects with cluster corrects this."
_ROWS_ADVICE = "For a linear model, fit_linear with variance='HC3' allows for this."


def warn_about_similar_ids(groups: Any) -> None:
    """Warn if the library has taken IDs such as `P01`, `p01` and `P01 ` as different units."""
    distinct = pd.Series(np.asarray(groups)).dropna().drop_duplicates()
    numbers = pd.Series(unit_numbers(distinct.to_frame("groups"), "groups"))  # it warns about letter case
    if (repeated := numbers[numbers.duplicated()]).size:
        first, second = map(str, distinct[(numbers == repeated.iloc[0]).to_numpy()].iloc[:2])
        warn(
            "near-identical labels",
            f"This fit treats the IDs {first!r} and {second!r} as different. If they are the same, correct one.",
        )


def clusterings(groups: Any) -> list[Array]:
    """Return each row's cluster, for each way of clustering. The way with the fewest clusters comes first."""
    columns = np.reshape(np.asarray(groups), (len(groups), -1)).T
    for column in columns:
        warn_about_similar_ids(column)
    return sorted((pd.factorize(column, use_na_sentinel=False)[0] for column in columns), key=np.max)


def influences(names: Iterable[Any], x: Array, *, centre: bool = False) -> list[tuple[str, Array]]:
    """Return each coefficient's name, and the rows' weights in its least-squares estimate, up to a factor.

    `centre` is for a model in which a baseline stands in for the intercept.
    """
    x = x - x.mean(axis=0) if centre else x
    return list(zip(map(str, names), np.linalg.pinv(x / as_divisor(norms(x.T))), strict=False))


def with_cluster_checks(
    model: Model, ways: list[Array], weights: list[tuple[str, Array]], unit: str = "clusters"
) -> Model:
    """Return the model with its number of clusters, and a caution if an estimate rests on few, in any of the `ways`."""
    cautions = [caution for cluster in ways for caution in few_units(weights, cluster, ADVICE, unit)]
    return model.described(clusters=int(ways[0].max()) + 1).noting(cautions=cautions[:1])


def few_rows(weights: list[tuple[str, Array]]) -> list[Caution]:
    """Return a caution if an estimate rests on few rows, for a robust covariance without clusters or HC3's correction.

    In the extreme, a single treated row has a residual of 0, and so adds nothing to the error.
    """
    return few_units(weights, None, _ROWS_ADVICE)


def few_stretches(weights: list[tuple[str, Array]], series: Array, lags: float) -> list[Caution]:
    """Return a caution if Newey-West errors within each series rest on few independent stretches of `lags + 1` rows.

    So a few long series are enough, and a few short ones are not.
    """
    stretch = pd.Series(series).groupby(series).cumcount().to_numpy() // (int(lags) + 1)
    cluster = pd.factorize(series * (stretch.max() + 1) + stretch)[0]
    return few_units(weights, cluster, ADVICE, "independent stretches of time")


def semidefinite(cov: Array) -> tuple[Array, list[Caution]]:
    """Return the covariance with any negative eigenvalues set to 0, as in R's `vcovCL`, and a caution if it had some.

    A two-way clustered covariance is a difference of matrices, and so can have them.
    """
    cov = (cov + cov.T) / 2
    if not np.isfinite(cov).all():
        return cov, []
    is_semidefinite = np.diag(cov).min() >= 0 and np.linalg.eigvalsh(correlation(cov)[0])[0] >= -1e-9
    if is_semidefinite:
        return cov, []
    values, vectors = np.linalg.eigh(cov)
    text = (
        "This covariance gave some contrasts a negative variance, as two-way clustering can, so its negative "
        "eigenvalues were set to 0. Errors can still be much too small, above all those of dummies for the clusters. "
        "Absorb such dummies as fixed effects, or confirm the result with each way of clustering alone."
    )
    return gram(thin_root(cov - vectors * np.minimum(values, 0) @ vectors.T)), [Caution("negative variance", text)]
