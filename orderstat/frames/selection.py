"""The rows that a fit uses, with their weights and clusters."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._options import listing
from ..errors import DataError, warn
from .columns import label, numbers, series
from .frequencies import frequencies_in

WHERE = "where"
"""The key in `DataFrame.attrs` under which a table keeps its condition and the counts of rows."""
_MOST_ROWS_PER_CELL = 8
"""The most rows per combination of categories, on average, in what looks like a table of counts; a rule of thumb."""
_SPARSE_SHARE = 0.6
"""The largest share of rows with an ID that suggests merged cells; a rule of thumb, as two rows an ID give a half."""


class LeftOut(str):
    """A note that accounts for rows that were not used. Even the shortest report repeats it."""


@dataclass(frozen=True, eq=False)
class Selection:
    keep: Array | slice
    weights: Array | None
    """The sampling weights of the kept rows, scaled to a mean of 1."""
    clusters: Array | None
    """The cluster of each kept row, numbered from 0."""
    note: str
    """The sentence that accounts for the rows that were left out."""
    frequencies: Array | None = None

    @property
    def n_clusters(self) -> int | None:
        return None if self.clusters is None else int(self.clusters.max()) + 1


def select_rows(
    frame: pd.DataFrame,
    absent: Mapping[Any, Array],
    policy: str,
    cluster: Any = None,
    sample_weights: Any = None,
    frequencies: Any = None,
) -> Selection:
    """Return the rows that a fit uses, with their weights, clusters and frequencies.

    `absent` marks, for each variable, the rows that lack it.
    """
    absent = dict(absent)
    counts = None if frequencies is None else frequencies_in(frame, frequencies)
    weights = None
    clusters = None
    if sample_weights is not None:
        weights = _sampling_weights(frame, sample_weights)
        _warn_if_frequencies(frame, sample_weights, weights, list(absent))
        absent[sample_weights] = np.isnan(weights)
    if cluster is not None:
        clusters = unit_numbers(frame, cluster)
        require_filled(cluster, clusters)
        absent[cluster] = clusters < 0
    if weights is not None and (is_zero := weights == 0).any():
        # A row without weight is no part of the sample, whatever else it lacks.
        absent = {name: mask[~is_zero] for name, mask in absent.items()}
        among, note = complete_rows(absent, policy, int((~is_zero).sum()), "rows with a weight")
        keep: Array | slice = np.isin(np.arange(len(frame)), np.flatnonzero(~is_zero)[among])
        note = LeftOut(f"{is_zero.sum():,} rows with a weight of 0 were dropped. {note}")
    else:
        keep, note = complete_rows(absent, policy, len(frame), frequencies=counts)
    if clusters is not None:
        clusters = np.unique(clusters[keep], return_inverse=True)[1]
        if not clusters.any():
            raise DataError(
                f"Column {cluster!r} has a single cluster. Clustered errors need several: leave cluster out."
            )
    weights = None if weights is None else weights[keep] / weights[keep].mean()
    return Selection(keep, weights, clusters, after_exclusions(frame, note), None if counts is None else counts[keep])


def complete_rows(
    missing: Mapping[Any, Array], policy: str, total: int, unit: str = "rows", frequencies: Array | None = None
) -> tuple[Array | slice, str]:
    """Return the rows in which nothing is missing, and the sentence that accounts for the others."""

    def count(mask: Array) -> int:
        return int(mask.sum() if frequencies is None else frequencies @ mask)

    total = total if frequencies is None else int(frequencies.sum())
    counts = {name: count(mask) for name, mask in missing.items() if mask.any()}
    where = listing(f"{name}: {count:,}" for name, count in counts.items())
    if counts and policy == "raise":
        raise DataError(f"Values are missing ({where}). Complete the data, or use missing='drop'.")
    keep = ~np.logical_or.reduce([missing[name] for name in counts]) if counts else None
    used = total if keep is None else count(keep)
    if not used:
        raise DataError(f"No complete {unit} are left{f' (missing in {where})' if counts else ''}. Check the data.")
    if keep is None:
        return slice(None), f"All {total:,} {unit} were used; none was dropped."
    dropped = f"{total - used:,} {'was' if total - used == 1 else 'were'} dropped for missing values ({where})"
    return keep, LeftOut(f"{used:,} of {total:,} {unit} were used; {dropped}.")


def exclusion_note(record: Mapping[str, Any]) -> str:
    """Return the sentence that says how many rows a `where` condition left out."""
    missing = f", {record['missing']:,} of them because it is missing there" if record["missing"] else ""
    return f'The condition "{record["condition"]}" left out {record["left_out"]:,} of {record["rows"]:,} rows{missing}.'


def after_exclusions(frame: pd.DataFrame, note: str) -> str:
    """Return an account of rows, preceded by that of `read_table`'s `where` if the table has one."""
    return (
        LeftOut(f"{exclusion_note(frame.attrs[WHERE])} {note}") if isinstance(frame.attrs.get(WHERE), Mapping) else note
    )


def _warn_if_frequencies(frame: pd.DataFrame, name: Any, weights: Array, variables: list[Any]) -> None:
    """Warn if sampling weights look like the counts of a frequency table.

    Such weights are whole numbers beside a few rows of categories, each of which occurs hardly more than once.
    """
    known = weights[~np.isnan(weights)]
    if (known % 1).any() or not len(known) or known.mean() < 2:
        return
    present = {str(title) for title in frame.columns}
    table = pd.DataFrame(
        {
            index: series(frame, variable).to_numpy()
            for index, variable in enumerate(variables)
            if str(variable) in present
        }
    )
    are_categories = table.size and (table.nunique() <= len(table) / 2).all()
    if are_categories and len(table) <= _MOST_ROWS_PER_CELL * len(table.drop_duplicates()):
        warn(
            "weights as frequencies",
            f"The weights in {name!r} are whole numbers, and the rows look like a table of frequencies. As "
            f"sample_weights they stand for {len(table):,} observations, not {known.sum():,.0f}. If they are counts, "
            f"use frequencies={name!r}.",
        )


def _sampling_weights(frame: pd.DataFrame, name: Any) -> Array:
    """Return a column of sampling weights, and refuse a negative one."""
    weights = numbers(frame, name)
    if (wrong := np.flatnonzero(weights < 0)).size:
        raise DataError(
            f"Column {name!r} has the weight {weights[wrong[0]]:g} in data row {wrong[0] + 1}. "
            "Weights must be positive or 0: remove such rows."
        )
    return weights


def unit_numbers(frame: pd.DataFrame, name: Any) -> Array:
    """Return a number for each row's cluster or person, or -1 where missing. Stray spaces make no new one."""
    column = series(frame, name)
    codes, values = pd.factorize(column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array)
    if values.dtype.kind in "iuf":
        return np.asarray(codes)
    merged, texts = pd.factorize(np.array([label(value) or None for value in values], dtype=object))
    seen: dict[str, str] = {}
    for text in texts:
        if (earlier := seen.setdefault("".join(text.casefold().split()), text)) != text:
            warn(
                "near-identical labels",
                f"Column {name!r} has the IDs {earlier!r} and {text!r}, which differ only by case or spaces, and are "
                "treated as different. If they are the same, correct one.",
            )
            break
    return np.asarray(np.append(merged, -1)[codes])


def require_filled(name: Any, units: Array) -> None:
    """Refuse IDs that stand only in each one's first row, as a spreadsheet's merged cells leave them."""
    present = units[units >= 0]
    if 1 < len(present) <= _SPARSE_SHARE * len(units) and units[0] >= 0 and len(np.unique(present)) == len(present):
        raise DataError(
            f"Column {name!r} has each ID once, and is empty in the other {len(units) - len(present):,} rows. If an ID "
            f"stands for the rows below it too, fill it down, as with data[{name!r}].ffill()."
        )
