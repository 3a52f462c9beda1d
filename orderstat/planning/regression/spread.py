"""The arguments that say how a planned outcome varies: around its predictor, and between units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._arrays import Array, correlation, square_root
from ..._options import joined, listing, real, suggestion
from ...errors import DataError
from ...estimation.mixed.model import RandomEffects
from ...estimation.responses.ordinal import MOST_CATEGORIES
from ...frames.formulas.parsing.formula import Formula
from ...language.ranges import LINKS
from ...models.regression import Request
from .outcomes import Amounts, Counts, DispersedCounts, Distribution, Events, Measurements, Ratings, Times
from .truth import RandomEffect, is_logarithm

_BELONGS_TO = {
    "sd": (("gaussian",), "a normal outcome"),
    "dispersion": (("negative-binomial", "gamma", "poisson", "binomial"), "counts and gamma outcomes"),
    "categories": (("ordinal",), "family='ordinal'"),
    "follow_up": (("cox",), "an outcome Surv(time, event)"),
}
_DISPERSIONS = {
    "negative-binomial": "the variance is mean + dispersion * mean^2",
    "gamma": "the square of the coefficient of variation",
}
_ROUNDED_SHARES = 0.02
"""The most by which the categories' shares may miss a sum of 1, so that they can be given in whole per cent."""


def distribution_of(formula: Formula, request: Request, given: Mapping[str, Any]) -> Distribution:
    """Return the outcome's distribution that the arguments of `RegressionPopulation` describe."""
    family, link = request.family.name, request.link
    _refuse_other_families(request, given)
    if family == "gaussian":
        sd = 1.0 if given["sd"] is None else _positive("sd", given["sd"])
        return Measurements("log" if is_logarithm(formula.outcome.tree) else link, sd)
    if family == "ordinal":
        cumulative_shares = _categories(given["categories"]).cumsum()[:-1]
        return Ratings(link, thresholds=LINKS[f"{link} link"].link(cumulative_shares))
    if family == "cox":
        return _times(link, given["follow_up"], given["dropout"])
    if family in _DISPERSIONS:
        if given["dispersion"] is None:
            raise DataError(f"family={family!r} needs a dispersion: {_DISPERSIONS[family]}.")
        dispersion = _positive("dispersion", given["dispersion"])
        return Amounts(link, dispersion) if family == "gamma" else DispersedCounts(link, dispersion)
    dispersion = _overdispersion(formula, request, given["dispersion"])
    return Events(link, dispersion) if family == "binomial" else Counts(link, dispersion)


def _refuse_other_families(request: Request, given: Mapping[str, Any]) -> None:
    """Refuse an argument that describes another family's outcome."""
    for name, (families, owner) in _BELONGS_TO.items():
        if given[name] is not None and request.family.name not in families:
            raise DataError(f"{name} belongs to {owner}, but this is {request.in_words}. Leave it out.")


def _times(link: str, follow_up: Any, dropout: Any) -> Times:
    """Check the arguments on censoring, and return the times to an event. Without `follow_up`, none is censored."""
    lost = share_lost(dropout)
    if lost and follow_up is None:
        raise DataError("dropout is the share that is lost by the end of follow-up. Give follow_up too.")
    return Times(link, np.inf if follow_up is None else _positive("follow_up", follow_up), lost)


def _overdispersion(formula: Formula, request: Request, dispersion: Any) -> float:
    """Check and return the factor on a binomial or Poisson variance, which is 1 by default."""
    if dispersion is None:
        return 1.0
    if request.is_mixed or (request.family.name == "binomial" and not formula.pair):
        raise DataError(
            "This model has no dispersion. Leave it out; rows that vary more than it allows need a random term, or "
            "for counts family='negative-binomial'."
        )
    if real("dispersion", dispersion) < 1:
        raise DataError(
            f"With family={request.family.name!r}, dispersion multiplies the variance and is at least 1, not "
            f"{dispersion:g}. For a variance of mean + dispersion * mean^2, use family='negative-binomial'."
        )
    return float(dispersion)


def _positive(name: str, value: Any) -> float:
    if real(name, value) <= 0:
        raise DataError(f"{name} must be positive, not {value!r}.")
    return float(value)


def share_lost(dropout: Any) -> float:
    """Check and return the share that drops out, which is 0 by default."""
    if dropout is not None and not 0 <= real("dropout", dropout) < 1:
        raise DataError(f"dropout is the share that is lost by the end, such as 0.2 for 20%, and not {dropout!r}.")
    return float(dropout or 0)


def _categories(given: Any) -> Array:
    """Check the shares of an ordinal outcome's categories, and return them scaled to add up to exactly 1."""
    shares = _array(given)
    if (
        shares.ndim != 1
        or not 2 <= len(shares) <= MOST_CATEGORIES
        or (shares <= 0).any()
        or abs(shares.sum() - 1) > _ROUNDED_SHARES
    ):
        raise DataError(
            "family='ordinal' needs categories: the positive shares of the outcome's categories, from the lowest to "
            "the highest, which add up to 1, such as [0.2, 0.5, 0.3]."
        )
    return np.asarray(shares / shares.sum())


def _array(value: Any) -> Array:
    """Return the value as an array of finite numbers, or an empty array if it is anything else."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.zeros(0)
    return values if np.isfinite(values).all() else np.zeros(0)


def random_effects(formula: Formula, terms: Sequence[RandomEffects], given: Any) -> list[RandomEffect]:
    """Return the formula's random terms, with the variances that the argument `random` gives them."""
    if given is not None and not isinstance(given, Mapping):
        raise DataError("random must map each grouping to its standard deviation, as in {'school': 0.4}.")
    units = [tuple(tree.value for tree in term.units) for term in formula.random]
    unused = dict(given or {})
    effects: dict[int, RandomEffect] = {}
    for grouping in dict.fromkeys(units):
        key = _key_of(grouping, units, unused, given)
        positions = [position for position, columns in enumerate(units) if columns == grouping]
        cov = _covariance(key, unused.pop(key), [terms[position] for position in positions])
        for position in positions:
            term = terms[position]
            width = len(term.names)
            effects[position] = RandomEffect(grouping, term.names, term.columns, square_root(cov[:width, :width]))
            cov = cov[width:, width:]
    if unused:
        name = next(iter(unused))
        known = [":".join(columns) for columns in units]
        raise DataError(
            f"random has {name!r}, but the formula has no such random term.{suggestion(name, known)} Add one such as "
            f"(1 | {name}), or leave it out."
        )
    return [effects[position] for position in range(len(terms))]


def _key_of(grouping: tuple[str, ...], units: Sequence[tuple[str, ...]], unused: Mapping[str, Any], given: Any) -> str:
    """Return the name that a grouping has among the `unused` keys of `random`, or raise a `DataError`."""
    full_name = ":".join(grouping)
    if full_name in unused:
        return full_name
    # The inner units of (1 | school / class) may go by their own name.
    inner = grouping[-1]
    if inner in unused and (inner,) not in units:
        return inner
    so_far = f" So far, random has {listing(map(repr, given))}." if given else ""
    raise DataError(
        f"The random term of {full_name} has no variance. Give its standard deviation, as in "
        f"random={{{full_name!r}: 0.4}}.{so_far}"
    )


def _covariance(grouping: str, given: Any, terms: Sequence[RandomEffects]) -> Array:
    """Return the covariance of a grouping's random effects, from their standard deviations or a matrix."""
    names = [name for term in terms for name in term.names]
    values = np.atleast_1d(_array(given))
    if values.shape == (len(names),) and (values >= 0).all():
        return np.diag(values**2)
    if values.shape != (len(names), len(names)):
        if len(names) == 1:
            raise DataError(f"random[{grouping!r}] must be a standard deviation, which is 0 or more, not {given!r}.")
        raise DataError(
            f"The random effects of {grouping} are {joined(names)}. Give a list of their {len(names)} standard "
            "deviations, or their covariance matrix."
        )
    with np.errstate(invalid="ignore"):
        correlations = correlation(values)[0]
    is_symmetric = (np.diag(values) >= 0).all() and np.allclose(correlations, correlations.T)
    is_indefinite = is_symmetric and np.linalg.eigvalsh(correlations)[0] < -1e-9
    if not is_symmetric or is_indefinite or values[np.diag(values) == 0].any():
        raise DataError(
            f"random[{grouping!r}] is no covariance matrix of {listing(names)}. It must be symmetric, with the "
            "variances on its diagonal, and no correlation beyond 1."
        )
    is_free = block_diag(
        *(np.ones((len(term.names),) * 2) if term.is_correlated else np.eye(len(term.names)) for term in terms)
    )
    if values[is_free == 0].any():
        raise DataError(
            f"random[{grouping!r}] correlates effects that the formula takes to be independent. Put them in one term "
            "with a single bar, or give their standard deviations."
        )
    return values
