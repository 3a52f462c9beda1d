"""The way in for any fitted object. Libraries are known by their classes' modules, and never imported."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..._options import listing
from ...errors import DataError
from ...frames.columns import as_frame
from ...inference.fit import Fit, with_cautions
from .draws import from_draws
from .estimates import from_estimates
from .mixedlm_fit import from_mixedlm
from .regressions import from_linearmodels, from_pyfixest
from .statsmodels_fit import from_statsmodels
from .structural.semopy_fit import from_semopy
from .survival import from_lifelines

_LIBRARIES: dict[str, tuple[Callable[..., Fit], tuple[str, ...]]] = {
    "statsmodels": (from_statsmodels, ()),
    "mixedlm": (from_mixedlm, ()),
    "semopy": (from_semopy, ("robust",)),
    "linearmodels": (from_linearmodels, ()),
    "pyfixest": (from_pyfixest, ()),
    "lifelines": (from_lifelines, ("data",)),
}
"""Each library's adapter, and the options that it takes."""


@with_cautions
def from_model(
    results: Any,
    *,
    robust: bool = False,
    data: Any = None,
    estimates: Mapping[str, float] | pd.Series | None = None,
    nobs: int | None = None,
) -> Fit:
    """Test hypotheses about another library's fit, with its own names, covariance and degrees of freedom.

    Parameters
    ----------
    results
        A fit of statsmodels, mixedlm, semopy, linearmodels, pyfixest or lifelines; a table of bootstrap or posterior
        draws, with a column for each parameter; or any object whose method `__orderstat__()` returns a `Fit`, or the
        arguments of `from_estimates` as a mapping.
    robust : bool
        For semopy: the sandwich errors of its `inspect(se_robust=True)`.
    data : DataFrame, optional
        For a robust or clustered Cox model, whose covariance lifelines does not keep: the data that it was fitted to.
    estimates : mapping, optional
        For draws: the estimates themselves, in place of the draws' means.
    nobs : int, optional
        For draws: the sample size, which Bayes factors need.

    Returns
    -------
    Fit
        Call its `test`, `estimate`, `bounds` or `compare`; its `names` are what a hypothesis may mention.

    Examples
    --------
    >>> class Mine:
    ...     def __orderstat__(self):
    ...         return {"estimates": {"a": 0, "b": 3}, "cov": [[1, 0], [0, 1]], "df": 40}
    >>> from_model(Mine()).test("b > a").verdict
    'established'
    """
    options = {"robust": robust or None, "data": data, "estimates": estimates, "nobs": nobs}
    given = {name: value for name, value in options.items() if value is not None}
    adapter, known = _adapter(results)
    if unused := [name for name in given if name not in known]:
        raise DataError(f"{listing(unused)} does not apply to a {type(results).__name__}. Leave it out.")
    return adapter(results, **given)


def _adapter(results: Any) -> tuple[Callable[..., Fit], tuple[str, ...]]:
    """Return the function that makes a `Fit` of this object, and the names of the options that it takes."""
    if isinstance(results, Fit) or hasattr(type(results), "__orderstat__"):
        return _from_method, ()
    for kind in type(results).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in _LIBRARIES:
            return _LIBRARIES[library]
        if library in ("pandas", "polars", "pyarrow") and kind.__name__ in ("DataFrame", "Table"):
            return lambda table, **options: from_draws(as_frame(table), **options), ("estimates", "nobs")
    raise DataError(
        f"from_model does not know a {type(results).__name__}; it takes fits of {listing(_LIBRARIES)}, and "
        f"DataFrames of "
        "draws. Hand over the numbers yourself: orderstat.from_estimates({'a': 1.2, 'b': 0.7}, cov, df=..., nobs=...)."
    )


def _from_method(results: Any) -> Fit:
    """Return the object if it is a `Fit`, and otherwise the fit that its method `__orderstat__` describes."""
    offered = results if isinstance(results, Fit) else results.__orderstat__()
    if isinstance(offered, Fit):
        return offered
    required = {"estimates", "cov"}
    if not isinstance(offered, Mapping) or not required <= set(offered) <= {*required, "df", "nobs", "factors"}:
        raise DataError(
            f"{type(results).__name__}.__orderstat__() must return a Fit, or a mapping with 'estimates' and 'cov', and "
            "optionally 'df', 'nobs' and 'factors'."
        )
    return from_estimates(**offered)
