"""From a user's table to the design and rows of an effects model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._options import listing
from ...errors import DataError
from ..columns import Factor, as_names, factor
from .design import Design


@dataclass(frozen=True, eq=False)
class Grouping:
    """The treatment and the categorical covariates of each row."""

    treatment: Factor
    categorical: dict[str, Factor]
    missing: dict[Any, Array]
    notes: list[str]

    @classmethod
    def read(
        cls, frame: pd.DataFrame, treatment: Any, categorical: Sequence[Any], levels: Any, control: Any
    ) -> "Grouping":
        coded = factor(frame, treatment, None if levels is None else as_names("levels", levels), control)
        if len(coded.labels) < 2:
            raise DataError(
                f"The treatment {treatment!r} has {len(coded.labels)} level(s) in the data "
                f"({listing(coded.labels) or 'none'}). An effect needs at least two."
            )
        others = {str(name): factor(frame, name) for name in categorical}
        factors = {treatment: coded, **others}
        notes = [
            f"Categories of {name} without rows were left out: {listing(each.unused)}."
            for name, each in factors.items()
            if each.unused
        ]
        return cls(coded, others, {name: each.codes < 0 for name, each in factors.items()}, notes)

    def cells(self, keep: Array | slice, features: int) -> tuple[Array, list[tuple[str, ...]]]:
        """The cell of each kept row, and the combinations of categories that occur."""
        level = self.treatment.codes[keep]
        stratum, strata = np.zeros(len(level), dtype=np.int32), [tuple[str, ...]()]
        for each in self.categorical.values():
            stratum *= len(each.labels)
            stratum += each.codes[keep]
            seen = np.zeros(len(strata) * len(each.labels), dtype=bool)
            seen[stratum] = True
            Design.check_size(len(self.treatment.labels), int(seen.sum()), features)
            strata = [
                (*strata[code // len(each.labels)], each.labels[code % len(each.labels)])
                for code in np.flatnonzero(seen)
            ]
            stratum = (np.cumsum(seen, dtype=np.int32) - 1)[stratum]
        Design.check_size(len(self.treatment.labels), len(strata), features)
        stratum += level * np.int32(len(strata))
        return stratum.astype(np.int16), strata


def require_distinct_roles(roles: Mapping[str, Sequence[Any]]) -> None:
    seen: dict[str, str] = {}
    for role, names in roles.items():
        for name in map(str, names):
            if name in seen:
                where = f"twice in {role}" if seen[name] == role else f"both as {seen[name]} and as {role}"
                raise DataError(f"{name!r} is used {where}. Give each column one role.")
            seen[name] = role
