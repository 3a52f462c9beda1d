"""What is true in a planned population: its design, each row's predictor, and the spread around that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array, gram, norms
from ...errors import Caution, quietly
from ...frames.formulas.parsing.formula import Formula, parse_formula
from ...frames.formulas.tree import Node
from .design import Design, Rows
from .outcomes import Distribution

# The nodes and weights of Gauss-Hermite quadrature. Each further node costs a pass over all rows.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """One random term."""

    units: tuple[str, ...]
    """The columns whose combinations are its units."""
    names: Sequence[str]
    columns: Array
    """The values that the effects multiply, for each row of the design."""
    root: Array
    """A factor of the effects' covariance."""

    @property
    def cov(self) -> Array:
        return gram(self.root)

    @property
    def grouping(self) -> str:
        return ":".join(self.units)

    def draw(self, rows: Rows, rng: np.random.Generator) -> Array:
        """Draw new effects for the units, and return what they add to each row's predictor."""
        unit = np.zeros(len(rows.origin), dtype=np.int64)
        for name in self.units:
            codes, values = pd.factorize(rows.frame[name])
            unit = pd.factorize(unit * len(values) + codes)[0]
        effects = rng.standard_normal((unit.max() + 1, self.root.shape[1])) @ self.root.T
        return np.asarray((self.columns[rows.origin] * effects[unit]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Truth:
    """All that is needed to draw a study: its design, linear predictors, random terms and distribution."""

    formula: str
    options: Mapping[str, Any]
    """The options of `fit_regression` that describe this population correctly."""
    design: Design
    distribution: Distribution
    predictor: Array
    """For each row of the design, the linear predictor of a typical unit, with any offset."""
    trials: Array
    """The number of binomial trials of each row of the design; 1 in other families."""
    random: Sequence[RandomEffect]
    expected: pd.DataFrame
    """A table with a row for each condition, whose last column is the outcome's expected value."""
    pilot: str = ""
    """A description of the pilot study that this was taken from, if any."""
    cautions: Sequence[Caution] = ()

    @cached_property
    def parsed(self) -> Formula:
        with quietly():
            columns = [*self.design.rows.columns, *(covariate.name for covariate in self.design.covariates)]
            return parse_formula(self.formula, columns, with_specials=True)

    @property
    def spread(self) -> Array:
        """For each row of the design, the standard deviation of its random effects together."""
        variances = (norms(effect.columns @ effect.root) ** 2 for effect in self.random)
        return np.sqrt(sum(variances, np.zeros(len(self.predictor))))

    def predictor_of(self, rows: Rows) -> Array:
        """Return the linear predictor of a study's rows, without random effects."""
        return np.asarray(self.predictor[rows.origin] + rows.of_covariates)

    def weights(self, rows: Rows) -> Array:
        """Return the rows' working weights, averaged over the random effects by Gauss-Hermite quadrature."""
        predictor, trials = self.predictor_of(rows), self.trials[rows.origin]
        known = self._sampling_variances(rows)
        if not self.random:
            return np.asarray(1 / (self.distribution.variances(predictor, trials) + known))
        reach = np.minimum(self.spread[rows.origin], self.distribution.room(predictor) / (1.1 * _NODES.max()))
        at_nodes = [1 / (self.distribution.variances(predictor + node * reach, trials) + known) for node in _NODES]
        return np.asarray(np.average(at_nodes, axis=0, weights=_WEIGHTS))

    def _sampling_variances(self, rows: Rows) -> Array | float:
        """Return the known variance of each effect size in a meta-regression, and otherwise 0."""
        column = self.options.get("sampling_variance")
        return 0.0 if column is None else rows.frame[column].to_numpy(float)

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw the data set of a study with `n` units."""
        rows = self.design.draw(n, rng)
        predictor = self.predictor_of(rows) + sum(effect.draw(rows, rng) for effect in self.random)
        if self.options.get("sampling_variance") is not None:
            predictor += np.sqrt(self._sampling_variances(rows)) * rng.standard_normal(len(predictor))
        drawn = self.distribution.draw(predictor, self.trials[rows.origin], 1, rng)
        return self.table(rows, [column[0] for column in drawn])

    def table(self, rows: Rows, drawn: Sequence[Array]) -> pd.DataFrame:
        """Return the rows with these outcomes, in the columns that the formula reads."""
        formula = self.parsed
        first, *events = map(self.distribution.in_table, drawn)
        outcomes = {formula.outcome.tree.columns[0]: first}
        if formula.second is not None and is_column(formula.second.tree):
            non_events = self.trials[rows.origin].astype(np.int64) - first
            outcomes[formula.second.tree.value] = events[0] if events else non_events
        frame = rows.frame.copy(deep=False)
        for name, values in outcomes.items():
            frame[name] = values
        return frame


def is_column(tree: Node) -> bool:
    return tree.kind == "column"


def is_logarithm(tree: Node) -> bool:
    """Return whether an expression is the natural logarithm of a column."""
    is_log = tree.kind == "call" and tree.text in ("log", "np.log", "numpy.log")
    return is_log and len(tree.children) == 1 and is_column(tree.children[0])


def trials_column(formula: Formula) -> str | None:
    """Return the name of `n` in an outcome that is written `cbind(yes, n - yes)`, and otherwise `None`."""
    if formula.pair != "cbind" or formula.second is None or formula.second.tree.labels != ("-",):
        return None
    trials, events = formula.second.tree.children
    is_plain = is_column(trials) and is_column(events) and is_column(formula.outcome.tree)
    return str(trials.value) if is_plain and events.value == formula.outcome.tree.value else None
