"""What a statsmodels fit made of its outcome, where that may not be what its user meant."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array
from ...._options import listing
from ....errors import Caution, warn
from ....estimation.checks.roles import category_cautions
from ....estimation.names.marginal_means import FormulaVocabulary
from ....frames.columns import label
from ....inference.model import Model
from ....inference.observed import Observed
from ....language.expressions import Expression

_USUAL_EVENTS = ("true", "yes", "1", "success", "event")
"""The labels that are plainly the event, and so get no caution."""


class CountPartVocabulary(FormulaVocabulary):
    """The names of a model whose zeros have a separate regression. Its means warn that they leave the zeros out."""

    def lookup(self, name: str) -> Expression | None:
        """Return the name's expression, with a warning if it is a mean or a slope."""
        if name.startswith(("Fitted[", "Slope[")) or self.marginal_mean(name) is not None:
            warn(
                "scale",
                "Labels and Fitted[...] stand for the count part of this model alone. The chance of a zero varies "
                "too, so the outcome's means can have another order. For the means, use fit_regression with "
                "family='poisson' and variance='HC3'; for the count part, name its coefficients.",
            )
        return super().lookup(name)


def has_regression_of_zeros(source: Any, kinds: set[str]) -> bool:
    return "HurdleCountModel" in kinds or ("GenericZeroInflated" in kinds and np.ptp(source.exog_infl, axis=0).any())


def with_outcome(model: Model, source: Any, kinds: set[str], factors: Mapping[str, tuple[list[str], Array]]) -> Model:
    """Return the model with its event or its categories, and with what was observed at the levels of its `factors`."""
    y = np.asarray(source.endog, dtype=float)
    if y.ndim != 1 or any(len(codes) != len(y) for _, codes in factors.values()) or "MNLogit" in kinds:
        return model
    copies = getattr(source, "freq_weights", None)
    if "PHReg" in kinds:
        return model.described(event="status = 1", observed=Observed.of(factors, 1.0 * source.status, "events"))
    if "OrderedModel" in kinds:
        return _with_categories(model, source)
    if "BinaryModel" in kinds or type(getattr(source, "family", None)).__name__ == "Binomial":
        trials = np.ones(len(y)) * getattr(source, "n_trials", 1) * getattr(source, "var_weights", 1)
        observed = Observed.of(factors, y * trials, "proportion", copies=copies, trials=trials)
        return _with_event(model.described(observed=observed), source.endog_names)
    offsets: list[Any] = [offset for name in ("offset", "exposure") if np.ndim(offset := getattr(source, name, 0))]
    if offsets and model.description.ratio_of == "rate":  # statsmodels keeps the log of an exposure
        return model.described(observed=Observed.of(factors, y, "rate", copies=copies, exposure=np.exp(sum(offsets))))
    return model.described(observed=Observed.of(factors, y, copies=copies))


def _with_event(model: Model, names: str | list[str]) -> Model:
    """Return a binary model with the words for its event, and a caution if that may be the wrong level.

    A formula turns a factor into one column for each level, and the first column counts the events.
    """
    if not isinstance(names, list):
        return model.described(event=f"{names} = 1")
    if not (indicator := re.fullmatch(r"(.*?)\[(?:T\.)?(.*)\]", str(names[0]))):
        return model.described(event=f"what {names[0]} counts")
    column, level = indicator.groups()
    model = model.described(event=f"{column} = {level}")
    if level.casefold() in _USUAL_EVENTS:
        return model
    text = (
        f"statsmodels takes the first level of {column}, {level!r}, as the event. If you mean the other, every "
        f"direction is reversed. Refit with {column} coded 1 for the event and 0 otherwise."
    )
    return model.noting(cautions=[Caution("event", text)])


def _with_categories(model: Model, source: Any) -> Model:
    """Return an ordinal model with a note on its categories' order, and cautions if that may not be what was meant."""
    levels = list(source.labels)
    labels = [level if isinstance(level, str) else label(level) for level in levels]
    order = listing(labels, 12, " < ")
    is_text = any(isinstance(level, str) for level in levels)
    cautions = category_cautions(labels, np.arange(len(labels)) if is_text else np.array(levels, dtype=float))
    if is_text and labels == sorted(labels) and not _is_ordered(source.data.orig_endog):
        text = (
            f"The outcome's categories were sorted by the alphabet, as {order}. If that is not their order, every "
            "result is wrong. Refit with an ordered pandas.Categorical."
        )
        cautions.append(Caution("order of levels", text))
    return model.noting(f"The categories are {order}.", cautions=cautions)


def _is_ordered(outcome: Any) -> bool:
    dtype = getattr(outcome, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)


def cox_cautions(source: Any, is_clustered: bool) -> list[Caution]:
    """Return cautions where PHReg treats tied times or times of entry unlike other programs for Cox's model."""
    times = np.asarray(source.endog)[np.asarray(source.status) == 1]
    cautions = []
    if is_clustered and source.ties == "efron" and len(np.unique(times)) < len(times):
        text = (
            "PHReg's clustered errors ignore Efron's method for ties, and can be much too small. Refit with "
            "ties='breslow', or use fit_regression with cluster."
        )
        cautions.append(Caution("ties", text))
    if source.entry is not None and np.isin(source.entry[source.entry > 0], times).any():
        text = (
            "PHReg counts a row as at risk at its time of entry, and some events happen at those times. A person "
            "whose follow-up is cut into periods is then counted twice. Use fit_regression with "
            "Surv(start, stop, event)."
        )
        cautions.append(Caution("ties", text))
    return cautions
