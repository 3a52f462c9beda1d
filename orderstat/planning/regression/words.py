"""What was understood of a planned population, in words."""

from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import correlation, norms
from ..._options import joined
from ...frames.columns import label
from .. import assumptions
from .truth import RandomEffect, Truth

_MOST_LISTED = 12


def counted(truth: Truth) -> str:
    """Return what `n` counts, such as "units of school"."""
    if truth.design.unit is not None:
        return f"units of {truth.design.unit}"
    if truth.trials.max() > 1:
        return f"rows of {_range(truth.trials)} trials"
    return "observations" if truth.options.get("sampling_variance") is None else "effect sizes"


def in_words(truth: Truth) -> dict[str, Any]:
    """Return the assumptions, the group sizes and what `n` counts, for the paragraph of a planned study."""
    design = truth.design
    assumed = [truth.pilot] if truth.pilot else []
    assumed += [_expected(truth), *of_design(truth), *of_spread(truth)]
    words = {"population": assumed, "sizes": sizes(truth), "counted": counted(truth)}
    if design.shared:
        words["shared"] = _shared(truth)
    return words


def _shared(truth: Truth) -> str:
    """Return the units that all counted units have in common, such as "24 units of item"."""
    design = truth.design
    groupings = dict.fromkeys(effect.units for effect in truth.random if design.unit not in effect.units)
    counts = {
        units: len(design.rows[list(units)].drop_duplicates()) for units in groupings if set(units) & set(design.shared)
    }
    return joined(f"{count:,} units of {':'.join(units)}" for units, count in counts.items())


def sizes(truth: Truth) -> str | None:
    """Return the group sizes in words, or `None` for a single group."""
    shares = truth.design.shares
    if len(shares) == 1:
        return None
    return assumptions.sizes(shares) if len(shares) <= _MOST_LISTED or not np.ptp(shares) else "unequal group sizes"


def expected_value(truth: Truth) -> str:
    """Return what the outcome's column of `expected` holds, such as "probability of cured"."""
    noun = f"{truth.distribution.noun} of {truth.expected.columns[-1]}"
    if truth.parsed.offsets:
        noun += " at an offset of 0"
    return f"{noun} in a typical unit" if truth.random and truth.distribution.link != "identity" else noun


def _expected(truth: Truth) -> str:
    """Return the phrase with each condition's expected value, or with their range if they are many."""
    *names, _ = truth.expected.columns
    values = truth.expected.iloc[:, -1]
    if len(values) > _MOST_LISTED:
        span = f"from {values.min():.4g} to {values.max():.4g}"
        return f"the {expected_value(truth)} that the table gives for each of {len(values)} conditions ({span})"
    texts = []
    for *levels, value in truth.expected.itertuples(index=False, name=None):
        condition = ", ".join(f"{name} = {label(level)}" for name, level in zip(names, levels, strict=True))
        if len(names) > 1:
            condition = f"({condition})"
        where = f" for {condition}" if names else ""
        texts.append(f"{value + 0.0:.4g}{where}")
    return f"that the {expected_value(truth)} is {joined(texts)}"


def of_design(truth: Truth) -> list[str]:
    """Return phrases for the rows of a unit, the other units, and dropout."""
    design = truth.design
    if design.unit is None:
        return []
    kind = np.repeat(np.arange(len(design.n_rows)), design.n_rows)
    distinct = design.rows.groupby(kind).nunique()
    others = (*design.nested, *design.shared)
    within = [name for name in distinct.columns if name not in others and distinct[name].max() > 1]
    within += [covariate.name for covariate in design.covariates if covariate.is_within]
    varying = f"{joined(within)} {'varies' if len(within) == 1 else 'vary'}" if within else "no predictor varies"
    assumed = [f"{_range(design.n_rows)} rows for each unit of {design.unit}, within which {varying}"]
    assumed += [f"{_range(distinct[name])} units of {name} within each unit of {design.unit}" for name in design.nested]
    if design.shared:
        assumed.append(f"the same {_shared(truth)} for all units of {design.unit}")
    if design.dropout is not None:
        lost = f"{100 * design.dropout.share:.3g}%"
        assumed.append(f"that {lost} of the units drop out by the last {design.dropout.column}, at a constant rate")
    return assumed


def of_spread(truth: Truth) -> list[str]:
    """Return phrases for the covariates, the random effects and the outcome's distribution."""
    assumed = [
        f"a normal covariate {covariate.name} with a mean of {covariate.mean:.4g}, a standard deviation of "
        f"{covariate.sd:.4g}, and a slope of {covariate.slope:.4g}"
        for covariate in truth.design.covariates
    ]
    assumed += [_random_effect(effect, truth) for effect in truth.random]
    if (column := truth.options.get("sampling_variance")) is not None:
        return [*assumed, f"{truth.distribution.in_words}, beside the sampling variances {column}"]
    return [*assumed, truth.distribution.in_words]


def _random_effect(effect: RandomEffect, truth: Truth) -> str:
    """Return the phrase for one random term, with its standard deviations and intraclass correlation."""
    correlations, sds = correlation(effect.cov)
    link = truth.distribution.link
    scale = "" if link == "identity" else f" on the {link} scale"
    if len(sds) == 1:
        what = "intercepts" if effect.names[0] == "Intercept" else f"slopes of {effect.names[0]}"
        text = f"random {what} for {effect.grouping} with a standard deviation of {sds[0]:.4g}{scale}"
    else:
        listed_sds = joined(f"{sd:.4g} ({name})" for sd, name in zip(sds, effect.names, strict=True))
        text = f"random effects for {effect.grouping} with standard deviations of {listed_sds}{scale}"
        if (between := correlations[np.tril_indices(len(sds), -1)].round(3)).any():
            text += f", correlated by {assumptions.numbers(between)}"
    if truth.options.get("sampling_variance") is not None:
        return text
    return f"{text} (an intraclass correlation of {intraclass_correlation(effect, truth):.3g})"


def intraclass_correlation(effect: RandomEffect, truth: Truth) -> float:
    """Return a random term's share in the variance of a row around its fixed predictor.

    Both variances are on the link's scale, and averaged over the rows.
    """
    total = np.mean(truth.spread**2) + truth.distribution.residual_variance(truth.predictor)
    return float(np.mean(norms(effect.columns @ effect.root) ** 2) / total)


def _range(counts: "pd.Series | np.ndarray[Any, Any]") -> str:
    """Return the span of some counts, such as "3 to 5", or one number if they are equal."""
    low, high = round(counts.min()), round(counts.max())
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
