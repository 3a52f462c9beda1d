"""The rows of a planned study: its units, what each is given, and what is left to chance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array
from ...errors import DataError
from ..allocation import MOST_ROWS, apportion, whole_step


@dataclass(frozen=True)
class Covariate:
    """A normal covariate, which is independent of the conditions."""

    name: str
    mean: float
    sd: float
    slope: float
    is_within: bool
    """Whether each row has a value of its own, and not just each unit."""


@dataclass(frozen=True)
class Dropout:
    """The loss of units at a constant rate."""

    column: str
    """The column of the time over which units leave."""
    share: float
    """The share of the units that are gone by the last time."""


class Rows(NamedTuple):
    """The rows of one study, without their outcomes."""

    frame: pd.DataFrame
    origin: Array
    """The row of `Design.rows` of which each is a copy."""
    of_covariates: Array
    """What the covariates add to each row's predictor."""


@dataclass(frozen=True, eq=False)
class Design:
    """Each unit of a study is a copy of one kind of unit, and each kind belongs to one group.

    A group is a condition between units. It has a single kind, unless it has those that a pilot had.
    """

    rows: pd.DataFrame
    """The rows of one unit of each kind, kind after kind."""
    n_rows: Array
    """The number of rows of each kind of unit."""
    group: Array
    """The group of each kind of unit."""
    frequency: Array
    """The frequency of each kind of unit, relative to the others in its group."""
    shares: Array
    """Each group's share of the units."""
    groups: pd.DataFrame
    """The columns that tell the groups apart, with a row for each."""
    unit: str | None = None
    """The column of the units that `n` counts. Without one, each row is a unit."""
    nested: tuple[str, ...] = ()
    """The columns of the units that lie within those, and are numbered anew in each."""
    shared: tuple[str, ...] = ()
    """The columns of the units that all have in common, as people have the same items."""
    covariates: tuple[Covariate, ...] = ()
    dropout: Dropout | None = None

    @property
    def is_random(self) -> bool:
        """Whether two studies of one size can have different rows."""
        return bool(self.covariates or self.dropout or len(self.group) > len(self.shares))

    @cached_property
    def step(self) -> int:
        """The number of which a sample size must be a multiple to fill the groups' shares."""
        return whole_step(self.shares)

    @cached_property
    def rows_per_unit(self) -> float:
        """The average number of rows of a unit, before any dropout."""
        by_group = np.bincount(self.group, self.frequency * self.n_rows) / np.bincount(self.group, self.frequency)
        return float(self.shares @ by_group)

    def sizes(self, n: int) -> Array:
        """Return the number of units in each group."""
        if n % self.step:
            below = n // self.step * self.step
            fix = " or ".join(str(size) for size in (below, below + self.step) if size)
            raise DataError(
                f"n={n} cannot be shared among the {len(self.shares)} conditions of {', '.join(self.groups.columns)} "
                f"in their ratio. Use a multiple of {self.step}, such as {fix}."
            )
        return apportion(n, self.shares)

    def draw(self, n: int, rng: np.random.Generator) -> Rows:
        """Draw the rows of `n` units, sorted by group."""
        if n * self.rows_per_unit > MOST_ROWS:
            raise DataError(f"n={n:,} gives {n * self.rows_per_unit:,.0f} rows, and the limit is {MOST_ROWS:,}.")
        kinds = np.concatenate([self._kinds(group, size, rng) for group, size in enumerate(self.sizes(n))])
        lengths = self.n_rows[kinds]
        unit = np.repeat(np.arange(n), lengths)
        place_in_unit = np.arange(len(unit)) - (lengths.cumsum() - lengths)[unit]
        origin = (self.n_rows.cumsum() - self.n_rows)[kinds][unit] + place_in_unit
        if self.dropout is not None:
            stays = rng.random(n)[unit] < self._chance_to_remain[origin]
            unit, origin = unit[stays], origin[stays]

        frame = self.rows.take(origin).reset_index(drop=True)
        for name in self.nested:
            frame[name] = pd.factorize(unit * (self.rows[name].max() + 1) + frame[name].to_numpy())[0] + 1
        if self.unit is not None:
            frame.insert(0, self.unit, unit + 1)
        of_covariates = np.zeros(len(frame))
        for covariate in self.covariates:
            standard = rng.standard_normal(len(frame)) if covariate.is_within else rng.standard_normal(n)[unit]
            frame[covariate.name] = covariate.mean + covariate.sd * standard
            of_covariates += covariate.slope * covariate.sd * standard
        return Rows(frame, origin, of_covariates)

    def _kinds(self, group: int, size: int, rng: np.random.Generator) -> Array:
        """Draw the kinds of a group's `size` units, with chances in proportion to their frequencies."""
        kinds = np.flatnonzero(self.group == group)
        if len(kinds) == 1:
            return np.repeat(kinds, size)
        return np.asarray(rng.choice(kinds, size, p=self.frequency[kinds] / self.frequency[kinds].sum()))

    @cached_property
    def _chance_to_remain(self) -> Array:
        """For each row, the chance that its unit has not yet dropped out.

        Units leave at a constant rate, over times that are numbers or else evenly spaced.
        """
        assert self.dropout is not None
        column = self.rows[self.dropout.column]
        time = (column.cat.codes if isinstance(column.dtype, pd.CategoricalDtype) else column).to_numpy(float)
        return np.asarray((1 - self.dropout.share) ** ((time - time.min()) / np.ptp(time)))
