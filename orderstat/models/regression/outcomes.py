"""A formula's outcome as its family holds it, and whether there are enough events."""

from dataclasses import dataclass

import numpy as np

from ..._arrays import Array
from ..._options import listing
from ...errors import Caution, DataError, HypothesisError, quietly
from ...estimation.checks.events import few_events
from ...estimation.checks.groups import group_cautions, group_sizes
from ...estimation.checks.roles import category_cautions, role_cautions
from ...estimation.responses.base import OutcomeColumn, Response, bounded_exp
from ...estimation.responses.binomial import Binomial
from ...estimation.responses.ordinal import Ordinal
from ...estimation.responses.survival import Survival
from ...frames.columns import label
from ...frames.formulas.calculating.values import Categories, Column
from ...frames.formulas.parsing.formula import Variable
from ...inference.model import Method, Model
from ...language.levels import in_order, quoted, quoted_term
from ..linear import FormulaRows
from .options import Request

_MOST_CHECKED_STRATA = 50
"""The most strata that are checked as groups are. More are taken for matched sets, which are small by design."""
_FEWEST_EVENTS = 10
"""The fewest events at which a fit gets no caution; a rule of thumb."""
_EVENTS_PER_COEFFICIENT = 3
"""The fewest events for each coefficient at which a fit gets no caution; a rule of thumb."""


def ordinal_codes(outcome: Column | Categories) -> Array:
    """Return an ordinal outcome as numbers: its values if it is numeric, and otherwise each label's place in order."""
    if isinstance(outcome, Categories):
        categories, name = outcome, "the outcome"
    elif outcome.is_numeric:
        return outcome.numbers.values
    else:
        categories, name = outcome.categories, outcome.name
    if categories.listed:
        return categories.codes.astype(float)
    labels = categories.labels
    if all(getattr(level, "rank", None) is not None for level in labels):
        return np.array([getattr(level, "rank", None) for level in labels], dtype=float)[categories.codes]
    try:
        order = in_order(name, labels)
    except HypothesisError:
        column = outcome.name if isinstance(outcome, Column) else "y"
        raise DataError(
            f"The labels of the ordinal outcome ({listing(labels)}) have no clear order. List them from the lowest to "
            f"the highest, by rearranging C({quoted(column)}, levels={list(map(str, labels))}) in the formula."
        ) from None
    return np.array([order.index(level) for level in labels], dtype=float)[categories.codes]


def _categories(data: FormulaRows) -> tuple[list[str], Array]:
    """Return an ordinal outcome's labels and numbers, from the lowest to the highest."""
    evaluated = data.evaluated
    values, rows = np.unique(evaluated.y, return_index=True)
    tree = evaluated.formula.outcome.tree
    column = evaluated.columns[next(iter(tree.columns))]
    if tree.kind == "column" or not column.is_numeric:
        with quietly():  # its labels have been checked
            categories = column.categories
        if len(categories.labels) == len(values):
            labels = (categories.labels[code] for code in categories.codes[rows])
            return [getattr(text, "alias", "") or str(text) for text in labels], values
    return [label(value) for value in values], values


def _event(variable: Variable) -> str:
    """Return the words for the event that a binary column or a condition stands for."""
    return f"{variable.name} = 1" if variable.tree.kind == "column" else variable.name


@dataclass(frozen=True, eq=False)
class Outcome:
    """The outcome as its family holds it, with each row's frequency, offset and stratum."""

    response: Response
    frequencies: Array
    offset: Array
    strata: Array | None

    @classmethod
    def of(cls, data: FormulaRows, request: Request) -> "Outcome":
        """Return the outcome in the formula's rows, as the requested family reads its one to three columns."""
        evaluated = data.evaluated
        formula = evaluated.formula
        columns = [
            OutcomeColumn(
                variable.name, np.array(evaluated.y) if variable is formula.outcome else evaluated.numbers(variable)
            )
            for variable in (formula.entry, formula.outcome, formula.second)
            if variable is not None
        ]
        frequencies = np.ones(len(evaluated.y)) if data.rows.frequencies is None else data.rows.frequencies
        strata = evaluated.strata
        return cls(request.family.of(columns, request.link, strata), frequencies, evaluated.offset, strata)

    @property
    def nobs(self) -> int:
        return round(float(self.frequencies @ self.response.trials))

    def cautions(self, data: FormulaRows, request: Request, rank: int) -> list[Caution]:
        """Return the cautions about columns in the wrong role, suspect strata, and too few events."""
        on_events = self._on_all_events(rank) or self._on_groups(data, request)
        return [*self._on_roles(data), *self._on_strata(data), *on_events]

    def described(self, model: Model, data: FormulaRows) -> Model:
        """Return the model with its event or its categories, and with what was observed in each cell."""
        response = self.response
        formula = data.evaluated.formula
        y = data.evaluated.y
        if isinstance(response, Survival):
            assert formula.second is not None
            return model.described(event=_event(formula.second), observed=data.observed(response.events, "events"))
        if isinstance(response, Binomial):
            event = f"what {formula.outcome.name} counts" if formula.pair else _event(formula.outcome)
            return model.described(event=event, observed=data.observed(y, "proportion", trials=response.trials))
        if isinstance(response, Ordinal):
            labels, values = _categories(data)
            note = Method(f"The categories are {listing(labels, 12, ' < ')}.")
            model = model.noting(note, cautions=category_cautions(labels, values))
            is_numbered = labels == [label(value) for value in values]
            return model.described(observed=data.observed(y if is_numbered else response.y[0] + 1.0))
        if formula.offsets and response.link == "log":
            return model.described(observed=data.observed(y, "rate", exposure=bounded_exp(self.offset)))
        return model.described(observed=data.observed(y))

    def _on_roles(self, data: FormulaRows) -> list[Caution]:
        """Return cautions if the column given as the event, the non-events or an offset seems to be something else."""
        evaluated = data.evaluated
        formula = evaluated.formula
        cautions = []
        if (second := formula.second) is not None and second.tree.kind == "column":
            values = evaluated.numbers(second)
            if formula.pair == "Surv":
                cautions += role_cautions("event", second.name, values)
            elif (values >= evaluated.y).all():
                first = quoted_term(formula.outcome.name)
                cautions += role_cautions("non-events", second.name, values, first)
        if self.response.link in ("log", "cloglog"):
            for term in formula.offsets:
                if term.tree.kind == "column" and ((values := evaluated.numbers(term)) > 0).all():
                    cautions += role_cautions("offset", str(term.tree.value), values)
        return cautions

    def _on_strata(self, data: FormulaRows) -> list[Caution]:
        """Return the cautions of a group for strata that are columns, since a mistyped label would make a stratum."""
        names = [term.tree.value for term in data.evaluated.formula.strata if term.tree.kind == "column"]
        with quietly():  # their labels have been checked
            strata = {name: data.evaluated.columns[name] for name in names}
            few = {
                name: column.categories
                for name, column in strata.items()
                if column.frame.iloc[:, 0].nunique() <= _MOST_CHECKED_STRATA
            }
        sizes = {name: group_sizes(levels.labels, levels.codes) for name, levels in few.items()}
        return group_cautions(sizes, has_fiml=False)

    def _on_all_events(self, rank: int) -> list[Caution]:
        """Return a caution if there are too few events, in all or for each coefficient."""
        if (limiting_count := self.response.limiting_count(self.frequencies)) is None:
            return []
        count, noun = limiting_count
        if count >= max(_FEWEST_EVENTS, _EVENTS_PER_COEFFICIENT * rank):
            return []
        text = (
            f"There are only {count:.0f} {noun} for {rank} coefficient(s), so estimates and p-values are "
            "unreliable. Use fewer terms, or merge categories."
        )
        return [Caution("few events", text)]

    def _on_groups(self, data: FormulaRows, request: Request) -> list[Caution]:
        """Return the cautions of the first factor that has too few events at some level."""
        response = self.response
        if response.events is None or response.has_dispersion or data.rows.clusters is not None or request.is_mixed:
            return []
        if request.has_effects_defaults:
            wald_fix = "Leave statistic and variance out, to get the score test."
        elif request.is_default_variance:
            wald_fix = "Use statistic='lr' or method='null-simulation'."
        else:
            wald_fix = "Leave variance out, and use statistic='lr' or method='null-simulation'."
        for factor in data.factors.values():
            events, sizes = (
                np.bincount(factor.codes, self.frequencies * counts) for counts in (response.events, response.trials)
            )
            is_binary = response.name == "binomial"
            if cautions := few_events(
                events, sizes, is_binary=is_binary, check_by="method='null-simulation'", wald_fix=wald_fix
            ):
                return cautions
        return []
