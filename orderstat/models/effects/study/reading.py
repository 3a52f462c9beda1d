"""From a user's table to the design and rows of an effects model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...._arrays import Array
from ...._options import listing
from ....errors import DataError
from ....estimation.checks.groups import Sizes, group_sizes
from ....frames.columns import Factor, as_names, factor, numbers, require_distinct_roles
from ....frames.selection import Selection, select_rows
from .adjustment import Adjustment
from .design import Design, Feature
from .measurement import Measurement
from .moments import Sample
from .options import Request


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
        """Code the treatment and the categorical covariates, and refuse a treatment with fewer than two levels."""
        coded_treatment = factor(frame, treatment, None if levels is None else as_names("levels", levels), control)
        if len(coded_treatment.labels) < 2:
            raise DataError(
                f"The treatment {treatment!r} has {len(coded_treatment.labels)} level(s) in the data "
                f"({listing(coded_treatment.labels) or 'none'}). An effect needs at least two."
            )
        covariates = {str(name): factor(frame, name) for name in categorical}
        factors = {treatment: coded_treatment, **covariates}
        notes = [
            f"Categories of {name} without rows were left out: {listing(coded.unused)}."
            for name, coded in factors.items()
            if coded.unused
        ]
        return cls(coded_treatment, covariates, {name: coded.codes < 0 for name, coded in factors.items()}, notes)

    def cells(self, keep: Array | slice, features: int) -> tuple[Array, list[tuple[str, ...]]]:
        """Return the cell of each kept row, and the combinations of categories that occur."""
        level = self.treatment.codes[keep]
        stratum = np.zeros(len(level), dtype=np.int32)
        strata = [tuple[str, ...]()]
        for covariate in self.categorical.values():
            stratum *= len(covariate.labels)
            stratum += covariate.codes[keep]
            seen = np.zeros(len(strata) * len(covariate.labels), dtype=bool)
            seen[stratum] = True
            Design.check_size(len(self.treatment.labels), int(seen.sum()), features)
            strata = [
                (*strata[code // len(covariate.labels)], covariate.labels[code % len(covariate.labels)])
                for code in np.flatnonzero(seen)
            ]
            stratum = (np.cumsum(seen, dtype=np.int32) - 1)[stratum]
        Design.check_size(len(self.treatment.labels), len(strata), features)
        stratum += level * np.int32(len(strata))
        return stratum.astype(np.int16), strata

    def sizes(self, treatment: str, rows: Selection) -> dict[str, Sizes]:
        """Return the number of kept rows at each level of the treatment, so named, and of each covariate."""
        factors = {treatment: self.treatment, **self.categorical}
        return {
            name: group_sizes(coded.labels, coded.codes[rows.keep], rows.frequencies) for name, coded in factors.items()
        }


@dataclass(frozen=True, eq=False)
class Study:
    """The design and the kept rows of an effects model, with what the report says about them."""

    design: Design
    sample: Sample
    """The kept rows. A latent variable's values here are those of its first indicator."""
    indicators: dict[str, Array]
    ranges: dict[str, tuple[float, float]]
    """The smallest and largest value of each continuous column."""
    notes: list[str]
    groups: dict[str, Sizes]


@dataclass(frozen=True, eq=False)
class _Variables:
    """The variables that the options of `fit_effects` name, in their roles."""

    outcome: str
    categorical: list[Any]
    features: list[Feature]
    """The continuous covariates, and then the measurements in `adjust`."""
    adjustment: Adjustment
    indicators: list[str]
    numeric: list[str]
    """The columns that are read as numbers: those in the features, the outcome and the indicators, unless latent."""
    roles: dict[str, list[Any]]
    """The outcome and the factors, which can have no further role."""

    @classmethod
    def read(cls, frame: pd.DataFrame, options: Mapping[str, Any], latent: Measurement) -> "_Variables":
        """Parse the covariates' terms, and refuse a column that has two roles."""
        outcome = str(options["outcome"])
        categorical = as_names("categorical", options["categorical"])
        continuous = as_names("continuous", options["continuous"])
        features = [Feature.parse(name, [*map(str, frame.columns), *latent.indicators]) for name in continuous]
        adjusted = as_names("adjust", options["adjust"])
        adjustment = Adjustment.read(frame, adjusted, list(latent.indicators))
        features += adjustment.measurements
        bases = list(dict.fromkeys(name for feature in features for name, _ in feature.powers))
        indicators = [name for names in latent.indicators.values() for name in names]

        roles = {"outcome": [outcome], "treatment": [options["treatment"]], "categorical": categorical}
        roles["adjust"] = list(adjustment.factors)
        require_distinct_roles({**roles, "adjust": adjusted})
        require_distinct_roles({**roles, "continuous": bases, "indicator": indicators})
        require_distinct_roles({"continuous": continuous, "adjust": adjusted})
        numeric = [name for name in (*bases, outcome, *indicators) if name not in latent.indicators]
        return cls(outcome, categorical, features, adjustment, indicators, numeric, roles)

    @property
    def most_features(self) -> int:
        """The number of features with the adjusted factors' indicators, if none is redundant."""
        return sum(not feature.is_additive for feature in self.features) + self.adjustment.most_columns


def read_study(frame: pd.DataFrame, options: Mapping[str, Any], request: Request) -> Study:
    """Return the design and the kept rows of a table, given the `options` of `fit_effects`."""
    latent = request.measurement
    variables = _Variables.read(frame, options, latent)
    adjustment = variables.adjustment
    grouping = Grouping.read(frame, options["treatment"], variables.categorical, options["levels"], options["control"])
    columns = {name: numbers(frame, name) for name in variables.numeric}
    offset = None
    if options["exposure"] is not None:
        require_distinct_roles({**variables.roles, "exposure": [options["exposure"]]})
        offset = _log_exposure(frame, options["exposure"])
    rows = _kept_rows(frame, options, columns, offset, grouping.missing | adjustment.missing)

    cell, design = _cells_and_design(variables, grouping, rows, options, request)
    notes = [rows.note, *grouping.notes]
    groups = grouping.sizes(design.treatment, rows)
    del grouping  # with millions of rows, it would add to the peak memory

    z, ranges = _features(variables.features, columns, rows.keep, len(cell), latent)
    y = np.array(columns[latent.marker(variables.outcome)][rows.keep])
    if rows.clusters is not None and design.family != "gaussian":
        adjustment.require_several_clusters(rows.keep, rows.clusters)
    categories = adjustment.indicators(rows.keep, y, design.family)
    if categories.features:
        z = np.vstack([z, categories.values])
    mean = np.nanmean if request.model_type == "latent" else partial(np.average, weights=rows.frequencies)
    centre = np.array([mean(row) for row in z])
    z -= centre[:, None]

    features = [*variables.features, *categories.features]
    design = replace(design, features=features, centre=centre, adjusted_labels=categories.labels)
    kept_offset = None if offset is None else offset[rows.keep]
    sample = Sample(cell, z, y, rows.weights, rows.clusters, kept_offset, rows.frequencies, categories.certain)
    indicators = {name: columns[name][rows.keep] for name in variables.indicators}
    return Study(design, sample, indicators, ranges, [*notes, *categories.notes], groups)


def _kept_rows(
    frame: pd.DataFrame,
    options: Mapping[str, Any],
    columns: Mapping[str, Array],
    offset: Array | None,
    lacks_category: dict[Any, Array],
) -> Selection:
    """Return the rows that the fit uses. With FIML a row needs only one of the numeric `columns`, but all else."""
    absent = {name: np.isnan(values) for name, values in columns.items()}
    if options["missing"] == "fiml":
        absent = {"all measures": np.logical_and.reduce(list(absent.values()))}
    if offset is not None:
        absent[options["exposure"]] = np.isnan(offset)
    absent |= lacks_category
    return select_rows(
        frame, absent, options["missing"], options["cluster"], options["sample_weights"], options["frequencies"]
    )


def _cells_and_design(
    variables: _Variables, grouping: Grouping, rows: Selection, options: Mapping[str, Any], request: Request
) -> tuple[Array, Design]:
    """Return each kept row's cell, and the design of those cells, as yet without features."""
    cell, strata = grouping.cells(rows.keep, variables.most_features)
    levels = grouping.treatment.labels
    return cell, Design(
        outcome=variables.outcome,
        treatment=str(options["treatment"]),
        levels=levels,
        counts=np.bincount(cell, rows.frequencies, len(levels) * len(strata)).astype(int),
        categorical=list(map(str, variables.categorical)),
        strata=strata,
        interactions=request.interactions,
        randomized=bool(options["randomized"]),
        family=options["family"],
        ordered=grouping.treatment.ordered,
        strata_ordered=all(coded.ordered for coded in grouping.categorical.values()),
        exposure=None if options["exposure"] is None else str(options["exposure"]),
    )


def _log_exposure(frame: pd.DataFrame, name: Any) -> Array:
    """Return the log of the exposure column, which is the offset of the counts. Refuse a value of 0 or less."""
    exposure = numbers(frame, name)
    if (wrong := np.flatnonzero(exposure <= 0)).size:
        raise DataError(
            f"Column {name!r} has the exposure {exposure[wrong[0]]:g} in data row {wrong[0] + 1}. It must be positive, "
            "and not already a log: remove such rows."
        )
    return np.asarray(np.log(exposure))


def _features(
    features: list[Feature], columns: dict[str, Array], keep: Array | slice, size: int, latent: Measurement
) -> tuple[Array, dict[str, tuple[float, float]]]:
    """Return the values of the features, and the range of each column. A latent variable's are its marker's."""
    z = np.ones((len(features), size))
    ranges = {}
    for row, feature in zip(z, features, strict=True):
        for name, power in feature.powers:
            values = columns[latent.marker(name)][keep]
            ranges[name] = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
            if np.isnan(ranges[name][0]):
                raise DataError(f"Column {latent.marker(name)!r} has no values. Remove it.")
            if not feature.is_column and (name in latent.indicators or np.isnan(values).any()):
                raise DataError(
                    f"{feature.name!r} is a product or power of {name!r}, which is latent or incomplete; the normal "
                    "model cannot describe that. Remove the term, or use observed scores and missing='drop'."
                )
            row *= values if power == 1 else values**power
    return z, ranges
