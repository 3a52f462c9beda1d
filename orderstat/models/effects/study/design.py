"""The cells of an effects model, and where each parameter sits in the parameter vector.

The vector holds the regression coefficients, the covariate means of each group, the log of each cell's
size, and the log of the control group's standard deviation. What is "fixed" simply has no variance.
Log sizes keep the shares positive and summing to 1 under any restriction.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._arrays import Array, independent_rows
from ...._options import MOST_PARAMETERS, choice
from ....errors import DataError
from ....estimation.regression.design import coefficients_by_block
from ....frames.columns import as_names
from ....inference.observed import Observed

INTERACTIONS = ("X:K", "X:Z", "K:Z", "X:K:Z")


@dataclass(frozen=True)
class Feature:
    """A covariate with a slope: a column, a product of powers of columns, or the indicator of a category."""

    name: str
    powers: tuple[tuple[str, int], ...]
    is_additive: bool = False
    """Whether all cells share one slope, whatever the interactions. Such features come last."""
    category: tuple[str, str] | None = None
    """For an indicator: the column, and the label that it marks."""

    @classmethod
    def of_category(cls, column: str, label: str) -> "Feature":
        """Return the additive indicator of one label of a column."""
        name = f"{column} is {label}"
        return cls(name, ((name, 1),), is_additive=True, category=(column, label))

    @classmethod
    def parse(cls, text: Any, columns: Sequence[str]) -> "Feature":
        """Read a column's name, or a product of powers such as `a*b^2`. A name in `columns` is never split."""
        name = str(text)
        powers: dict[str, int] = {}
        parts = [] if name in columns else re.split(r"(?<!\*)[*:](?!\*)", name)
        for part in parts:
            match = re.fullmatch(r"(.*?)\s*(?:(?:\^|\*\*)\s*([1-9]))?", part.strip(), re.DOTALL)
            if match:
                powers[match[1]] = powers.get(match[1], 0) + int(match[2] or 1)
        return cls(name, tuple(sorted(powers.items())) or ((name, 1),))

    @property
    def is_column(self) -> bool:
        return self.powers == ((self.name, 1),)


def interaction_terms(interactions: Any) -> frozenset[str]:
    """Return the set of interactions that the option names, and refuse one that would depend on the coding."""
    is_all = isinstance(interactions, str) and interactions == "all"
    terms = INTERACTIONS if is_all else as_names("interactions", interactions)
    for term in terms:
        choice("interactions", term, INTERACTIONS)
    if interactions is None or ("X:K:Z" in terms and len(set(terms)) < len(INTERACTIONS)):
        raise DataError(
            "interactions must be 'all' or a list, and 'X:K:Z' needs the three two-way terms; without them "
            "the model would depend on the coding."
        )
    return frozenset(terms)


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The cells, covariates and parameters of an effects model.

    Cell `x * len(strata) + k` holds treatment level `x` in stratum `k` of the categorical covariates.
    """

    outcome: str
    treatment: str
    levels: Sequence[str]
    counts: Array
    categorical: Sequence[str] = ()
    strata: Sequence[tuple[str, ...]] = ((),)
    features: Sequence[Feature] = ()
    centre: Array = field(default_factory=lambda: np.zeros(0))
    """The features' sample means, which are subtracted from them in the regressions."""
    interactions: frozenset[str] = frozenset(INTERACTIONS)
    randomized: bool = False
    family: str = "gaussian"
    exposure: str | None = None
    """The column per unit of which counts are averaged."""
    ordered: bool = True
    """Whether the order of the levels is the user's, rather than the alphabet's."""
    strata_ordered: bool = True
    """Whether the order of the categorical covariates' labels is the user's, rather than the alphabet's."""
    adjusted_labels: Mapping[str, Mapping[str, bool]] = field(default_factory=dict)
    """For each additive factor: its labels, and whether the outcome is certain there, whatever the treatment."""

    @staticmethod
    def check_size(levels: int, strata: int, features: int) -> None:
        """Refuse a model whose cells have more coefficients in all than a model may have."""
        if levels * strata * (features + 1) > MOST_PARAMETERS:
            raise DataError(
                f"The model has {levels * strata:,} cells with {features + 1} coefficients each; the limit is "
                f"{MOST_PARAMETERS:,} in all. Use fewer categories, or move categorical covariates to adjust."
            )

    @property
    def n_cells(self) -> int:
        return len(self.levels) * len(self.strata)

    @property
    def adjusted(self) -> list[str]:
        """The names of the covariates that enter additively."""
        measurements = (feature.name for feature in self.features if feature.is_additive and not feature.category)
        return [*self.adjusted_labels, *measurements]

    @cached_property
    def n_interacting(self) -> int:
        """The number of features that may have a slope for each cell."""
        return sum(not feature.is_additive for feature in self.features)

    @cached_property
    def level_of(self) -> Array:
        """Each cell's treatment level."""
        return np.arange(self.n_cells) // len(self.strata)

    @cached_property
    def stratum_of(self) -> Array:
        """Each cell's stratum."""
        return np.arange(self.n_cells) % len(self.strata)

    @cached_property
    def present(self) -> Array:
        """A mask of the cells that have rows."""
        return self.counts > 0

    @cached_property
    def group_of(self) -> Array:
        """Each cell's group. The cells in one group share their covariate distribution."""
        return self.stratum_of if self.randomized else np.arange(self.n_cells)

    @cached_property
    def membership(self) -> Array:
        """The `(cells, groups)` indicators of each cell's group."""
        return np.eye(self.group_of.max() + 1)[self.group_of]

    def stratum_name(self, stratum: int) -> str:
        return ", ".join(f"{name}={label}" for name, label in zip(self.categorical, self.strata[stratum], strict=True))

    def cell_name(self, cell: int) -> str:
        parts = (f"{self.treatment}={self.levels[self.level_of[cell]]}", self.stratum_name(self.stratum_of[cell]))
        return ", ".join(filter(None, parts))

    def by_factor(self, observed: Observed) -> Observed:
        """Return what was observed in the numbered cells, with each cell's levels in place of its number."""
        cells = observed.codes["cell"]
        labels = {self.treatment: list(self.levels)}
        codes = {self.treatment: self.level_of[cells]}
        for name, stratum_labels in zip(self.categorical, zip(*self.strata, strict=True), strict=False):
            labels[name] = list(dict.fromkeys(stratum_labels))
            codes[name] = np.array([labels[name].index(label) for label in stratum_labels])[self.stratum_of[cells]]
        return replace(observed, labels=labels, codes=codes)

    def coefficient_name(self, cell: int, term: int) -> str:
        """Return the name of a cell's intercept (term 0) or slope. An additive slope's name has no cell."""
        if term == 0:
            return f"Fitted[{self.cell_name(cell)}]"
        feature = self.features[term - 1]
        if feature.is_additive:
            return f"Slope[{feature.name}]"
        return f"Slope[{feature.name}, {self.cell_name(cell)}]"

    @cached_property
    def _coding(self) -> tuple[Array, list[tuple[int, int]]]:
        """The cell-means coding, and the cell and term that own each parameter.

        With fewer interactions, the coefficients of some cells determine those of the rest.
        """
        by_level = np.eye(len(self.levels))[self.level_of]
        by_stratum = np.eye(len(self.strata))[self.stratum_of]
        by_cell = np.eye(self.n_cells)
        # The patterns over the cells that intercepts, and each covariate's slopes, may follow.
        intercepts = [by_level, by_stratum]
        if "X:K" in self.interactions:
            intercepts.append(by_cell)
        slopes = [np.ones((self.n_cells, 1))]
        for interaction, pattern in (("X:Z", by_level), ("K:Z", by_stratum), ("X:K:Z", by_cell)):
            if interaction in self.interactions:
                slopes.append(pattern)

        term_codings = [self._from_owners(np.hstack(intercepts))]
        if self.features:
            term_codings += [self._from_owners(np.hstack(slopes))] * self.n_interacting
            term_codings += [self._from_owners(slopes[0])] * (len(self.features) - self.n_interacting)
        blocks = []
        owners = []
        for term, (cells, weights) in enumerate(term_codings):
            block = np.zeros((self.n_cells, len(term_codings), len(cells)))
            block[:, term] = weights
            blocks.append(block)
            owners += [(int(cell), term) for cell in cells]
        return np.concatenate(blocks, axis=2), owners

    def _from_owners(self, patterns: Array) -> tuple[Array, Array]:
        """Return the first cells whose coefficients determine those of all, and each cell's weights on them.

        Cells with enough rows for their regression are preferred.
        """
        order = np.argsort(self.counts <= self.n_interacting, kind="stable")
        cells = np.sort(order[independent_rows(patterns[order])])
        weights = np.linalg.lstsq(patterns[cells].T, patterns.T, rcond=None)[0].T
        return cells, np.round(weights, 9) + 0.0

    @property
    def coding(self) -> Array:
        """The `(cells, 1 + features, parameters)` map from the parameters to each cell's intercept and slopes."""
        return self._coding[0]

    @property
    def owners(self) -> list[tuple[int, int]]:
        """For each regression parameter, the cell and the term whose coefficient it is."""
        return self._coding[1]

    @property
    def saturated(self) -> bool:
        """Whether every cell has an intercept and slopes that it shares with no other."""
        return len(self.owners) == self.n_cells * (len(self.features) + 1)

    @property
    def has_all_interactions(self) -> bool:
        """Whether the design would be saturated without its additive features."""
        return sum(term <= self.n_interacting for _, term in self.owners) == self.n_cells * (self.n_interacting + 1)

    @property
    def n_means(self) -> int:
        """The number of means that describe a group's covariates. For other families they are tilts: see `glm`."""
        extra = len(self.levels) if self.family != "gaussian" and self.features else 0
        return len(self.features) + extra

    @cached_property
    def beta(self) -> slice:
        """The positions of the regression coefficients in the parameter vector."""
        return slice(0, len(self.owners))

    @cached_property
    def means(self) -> slice:
        """The positions of the groups' covariate means, or tilts, in the parameter vector."""
        return slice(self.beta.stop, self.beta.stop + self.membership.shape[1] * self.n_means)

    @cached_property
    def sizes(self) -> slice:
        """The positions of the cells' log sizes in the parameter vector."""
        return slice(self.means.stop, self.means.stop + self.n_cells)

    @property
    def log_sd(self) -> int:
        """The position of the control group's log standard deviation in the parameter vector."""
        return int(self.sizes.stop)

    @property
    def n_parameters(self) -> int:
        return self.log_sd + 1

    def coefficients(self, theta: Array) -> Array:
        """Return the cells' intercepts and slopes, as `(batch, cells, 1 + features)`."""
        return coefficients_by_block(self.coding, theta[:, self.beta])

    def flat(self, level: float) -> Array:
        """Return the regression parameters, as a batch of one, that predict `level` for everyone."""
        return np.array([[level if term == 0 else 0.0 for _, term in self.owners]])

    def group_name(self, group: int) -> str:
        return (self.stratum_name(group) or "all") if self.randomized else self.cell_name(group)

    def parameter_names(self) -> list[str]:
        """Return the names in the parameter vector's order: coefficients, means or tilts, log sizes, and log SD."""
        kind = "Mean"
        described = [feature.name for feature in self.features]
        if self.family != "gaussian":
            kind = "Tilt"
            described = [str(number + 1) for number in range(self.n_means)]
        return [
            *(self.coefficient_name(*owner) for owner in self.owners),
            *(f"{kind}[{name}, {self.group_name(g)}]" for g in range(self.membership.shape[1]) for name in described),
            *(f"LogN[{self.cell_name(cell)}]" for cell in range(self.n_cells)),
            f"LogSD[{self.treatment}={self.levels[0]}]",
        ]
