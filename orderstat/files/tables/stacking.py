"""`stack`: from one column for each group to one row for each value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import DataError
from ...frames.columns import numbers, series


def stacked(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns as the two columns `group` and `value`, beside copies of the other columns.

    Empty cells below a group's last value only fill up the table. One above it is a missing value.
    """
    groups = []
    for name in names:
        values = numbers(table, name)
        present = np.flatnonzero(~np.isnan(values))
        if not present.size:
            raise DataError(f"Column {name!r} has no values. Leave it out of stack (--stack).")
        groups.append(values[: present[-1] + 1])
    others = table.drop(columns=[series(table, name).name for name in names])
    if taken := next((name for name in ("group", "value") if name in others.columns), None):
        raise DataError(f"stack makes the columns 'group' and 'value', but there is a {taken!r} already. Rename it.")
    sizes = [len(values) for values in groups]
    rows = others.iloc[np.concatenate([np.arange(size) for size in sizes])].reset_index(drop=True)
    group = pd.Categorical.from_codes(np.repeat(np.arange(len(names)), sizes), pd.Index(names))
    return rows.assign(group=group, value=np.concatenate(groups))
