"""The covariates in `adjust`: they enter the regression additively, and make no cells.

A measurement is one column of the design. A factor is one indicator for each category but the first.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._arrays import Array, independent_rows
from ...._options import joined
from ....errors import DataError
from ....frames.columns import Factor, factor
from ....frames.formulas.calculating.values import Column
from ....inference.model import Method
from .design import Feature

CERTAIN = 60.0
"""A shift of the linear predictor that puts a mean within rounding error of its bound."""


def factor_column(term: Any) -> str | None:
    """Return the column that the term `C(column)` declares a factor, or `None` for any other term."""
    match = re.fullmatch(r"\s*(?:C|factor)\(\s*`?(.*?)`?\s*\)\s*", str(term), re.DOTALL)
    return match[1] if match else None


def _is_factor(column: Column) -> bool:
    """Return whether a column holds labels, or just two numbers, whose slope is the same as their factor's effect."""
    if not column.is_measurement:
        return True
    values = column.numbers.values
    return len(pd.unique(values[~np.isnan(values)])) == 2


class Indicators(NamedTuple):
    """The columns that stand for the adjusted factors."""

    features: list[Feature]
    values: Array
    """The indicators' values, as `(features, rows)`."""
    certain: Array | None
    """Each row's `CERTAIN` shift, up or down, where its category has one outcome only; else 0."""
    labels: dict[str, dict[str, bool]]
    """For each factor: its labels, and whether the outcome is certain there, whatever the treatment."""
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The covariates in `adjust`: measurements with one slope each, and factors."""

    measurements: list[Feature]
    factors: dict[str, Factor]

    @classmethod
    def read(cls, frame: pd.DataFrame, terms: Sequence[Any], latent: Sequence[str]) -> "Adjustment":
        """Sort the terms into measurements and factors, by the rule that formulas follow."""
        columns = {str(name): name for name in frame.columns}
        measurements = []
        factors = {}
        for term in map(str, terms):
            if term in columns and _is_factor(Column(frame, columns[term], slice(None))):
                factors[term] = factor(frame, term)
            elif term not in columns and (declared := factor_column(term)):
                factors[declared] = factor(frame, declared)
            else:
                measurements.append(replace(Feature.parse(term, [*columns, *latent]), is_additive=True))
        return cls(measurements, factors)

    @property
    def most_columns(self) -> int:
        """The number of columns that these covariates add to the design, if none is redundant."""
        return len(self.measurements) + sum(max(len(coded.labels) - 1, 0) for coded in self.factors.values())

    @property
    def missing(self) -> dict[str, Array]:
        """For each factor, a mask of the rows that lack it."""
        return {name: coded.codes < 0 for name, coded in self.factors.items()}

    def require_several_clusters(self, keep: Array | slice, cluster: Array) -> None:
        """Refuse a category within one cluster. Under a link every effect depends on it, and its error is unknown."""
        for name, coded in self.factors.items():
            n_clusters = pd.Series(cluster).groupby(coded.codes[keep]).nunique()
            if n_clusters.min() == 1:
                raise DataError(
                    f"The rows with {name}={coded.labels[int(n_clusters.idxmin())]} lie in a single cluster, so a "
                    f"binary or count outcome has no clustered errors. Leave {name} out of adjust; or if the treatment "
                    "was assigned to single rows, leave cluster out."
                )

    def indicators(self, keep: Array | slice, y: Array, family: str) -> Indicators:
        """Return the factors' indicators in the kept rows, without those that the others determine."""
        if not self.factors:  # the arrays below would add to the peak memory of millions of rows
            return Indicators([], np.zeros((0, len(y))), None, {}, self._described({}))
        codes = {name: coded.codes[keep] for name, coded in self.factors.items()}
        certain, settled = self._certain_categories(codes, y, family)
        features, values = self._independent_indicators(codes, certain == 0)
        notes = self._described(codes)
        if settled:
            notes.append(_certainty_note(settled))
        labels = {}
        for name, row_codes in codes.items():
            seen = (self.factors[name].labels[code] for code in np.unique(row_codes))
            labels[name] = {label: (name, label) in settled for label in seen}
        return Indicators(features, values, certain if settled else None, labels, notes)

    def _independent_indicators(self, codes: dict[str, Array], informative: Array) -> tuple[list[Feature], Array]:
        """Return the indicators that are linearly independent in the `informative` rows, and their values in all."""
        n_rows = len(informative)
        candidates = [(name, int(code)) for name in codes for code in np.unique(codes[name][informative])[1:]]
        values = np.array([codes[name] == code for name, code in candidates], dtype=float).reshape(-1, n_rows)
        # A factor that is nested in another, as sites are in regions, repeats some of its indicators.
        with_intercept = np.vstack([np.ones(n_rows), values])[:, informative]
        kept = [index - 1 for index in independent_rows(with_intercept @ with_intercept.T)[1:]]
        features = [Feature.of_category(name, self.factors[name].labels[code]) for name, code in candidates]
        return [features[index] for index in kept], values[kept]

    def _certain_categories(
        self, codes: dict[str, Array], y: Array, family: str
    ) -> tuple[Array, list[tuple[str, str]]]:
        """Return each row's shift, and the categories with no events, or with nothing but events.

        Such a category's coefficient is infinite, but the average of the predictions has a limit: that in which its
        rows have their observed outcome under every treatment, and the other rows are fitted without them.
        """
        bounds = {"gaussian": {}, "poisson": {0: -CERTAIN}, "binomial": {0: -CERTAIN, 1: CERTAIN}}[family]
        certain = np.zeros(len(y))
        settled = []
        may_be_more = bool(bounds)
        while may_be_more:  # without one category's rows, another's may all be alike
            may_be_more = False
            for name, row_codes in codes.items():
                for code in np.unique(row_codes[certain == 0]):
                    rows = (row_codes == code) & (certain == 0)
                    outcome = y[rows][0]
                    leaves_rows = rows.sum() < (certain == 0).sum()
                    if outcome in bounds and (y[rows] == outcome).all() and leaves_rows:
                        certain[rows] = bounds[outcome]
                        settled.append((name, self.factors[name].labels[code]))
                        may_be_more = True
        return certain, settled

    def _described(self, codes: dict[str, Array]) -> list[str]:
        """Return a note that says which terms were read as factors, and which as straight lines."""
        terms = [f"{name} ({len(np.unique(row_codes))} categories)" for name, row_codes in codes.items()]
        terms += [f"{feature.name} (one slope)" for feature in self.measurements]
        return [Method(f"The model adjusts additively for {joined(terms)}.")] if terms else []


def _certainty_note(settled: list[tuple[str, str]]) -> Method:
    """Return the report's sentence on the categories, each a column and a label, in which the outcome is certain."""
    where = joined([f"{name}={label}" for name, label in settled])
    if len({name for name, _ in settled}) > 1:
        where += ", each apart from the rows of those named before it"
    return Method(f"The outcome does not vary within {where}. Those rows count in the average with an effect of 0.")
