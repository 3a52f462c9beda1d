"""The names of a pooled fit.

A name that is the same function of the parameters in every imputation needs nothing new. Any other, such as an average
effect, is computed in each imputation, and its pooled value becomes a further parameter.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._arrays import Array, as_divisor, independent_rows, norms
from ...errors import DataError, HypothesisError
from ...inference.model import Model
from ...language.expressions import Atom, Expression, Rows
from ...language.levels import quoted, stretches_among
from ...language.links import Link
from ...language.shapes import names_in
from ...language.tokens import NameIndex
from ...language.vocabulary import Baseline, ExtendedVocabulary, Vocabulary, normalized


def common_meaning(vocabularies: Sequence[Vocabulary], name: str) -> Expression | None:
    """Return the expression that a name has in all these vocabularies, or `None` if it must be pooled by itself."""
    first, *others = (vocabulary.resolve(name) for vocabulary in vocabularies)
    if first is None or not all(isinstance(atom, Baseline | Link) for atom in first.terms):
        return None
    for other in others:
        if other is None or len(other.terms) != len(first.terms) or (other.coefficients != first.coefficients).any():
            return None
    return first


def _needed_names(vocabulary: Vocabulary, name: str) -> list[str]:
    """Return the model's spelling of a name, followed by the name of any mean from which a label is measured."""
    model_name = name if vocabulary.resolve(name) is not None else vocabulary.translated(name)
    value = vocabulary.resolve(model_name) if model_name else None
    if model_name is None or value is None:
        return []
    return [model_name, *(atom.mean for atom in value.terms if isinstance(atom, Baseline) and atom.mean)]


class Derived:
    """The names in some texts, and the headline names, that must be computed in each imputation and then pooled."""

    def __init__(self, models: Sequence[Model], texts: Sequence[str]) -> None:
        vocabularies = [model.vocabulary for model in models]
        first = vocabularies[0]
        written = [name for text in texts for name in names_in(normalized(text), first)]
        self.names: list[str] = []
        for name in dict.fromkeys([*map(normalized, first.headline), *written]):
            with suppress(HypothesisError, DataError):  # reading the text reports it, with its place
                for needed in _needed_names(first, name):
                    if (
                        needed not in self.names
                        and first.resolve(needed)
                        and common_meaning(vocabularies, needed) is None
                    ):
                        self.names.append(needed)
        self._models = models
        self.evaluated = [self._evaluate(model) for model in models]
        """The names' values and their Jacobian, in each imputation."""

    def _evaluate(self, model: Model) -> tuple[Array, Array]:
        """Return the values of the derived names in one imputation's model, and their Jacobian."""
        if not self.names:
            return np.zeros(0), np.zeros((0, len(model.theta)))
        expressions = (model.vocabulary.resolve(name) for name in self.names)
        return Rows.of(
            [model.vocabulary.measurable(expression)[0] for expression in expressions if expression is not None]
        ).at(model.theta)

    def independent(self) -> tuple[list[int], Array]:
        """Return the positions of some names that determine the rest, and every name's weights on those.

        For example, two effects determine their difference.
        """
        values = np.array([in_imputation for in_imputation, _ in self.evaluated]).T
        parts = [values - values.mean(axis=1, keepdims=True)]
        for (_, jacobian), model in zip(self.evaluated, self._models, strict=True):
            parts.append(jacobian @ model.root)
            if model.gaps is not None:
                parts.append(jacobian @ model.gaps.directions)
        vectors = np.hstack(parts)
        lengths = as_divisor(norms(vectors))
        without_error = np.flatnonzero(~vectors.any(axis=1)).tolist()
        kept = sorted({*independent_rows(vectors, 1e-8), *without_error})
        unit = vectors / lengths[:, None]
        scaled = np.linalg.lstsq(unit[kept].T, unit.T, rcond=None)[0].T if kept else np.zeros((len(unit), 0))
        exceeds_rounding = np.abs(scaled) > 1e-9
        weights = np.where(exceeds_rounding, scaled, 0) * lengths[:, None] / lengths[kept]
        weights[kept] = np.eye(len(kept))
        return kept, weights


class PooledVocabulary(ExtendedVocabulary):
    """The names of a pooled fit, whose parameters are those of the imputations' fits and the `extra` ones.

    `derived` has the expressions of the names that were pooled by themselves, which `extra` provides for.
    """

    def __init__(
        self, vocabularies: Sequence[Vocabulary], extra: Sequence[str], derived: Mapping[str, Expression]
    ) -> None:
        self._vocabularies = vocabularies
        self._derived = derived
        super().__init__(vocabularies[0], extra, shown=vocabularies[0].shown)
        self.levels = self._common_levels  # type: ignore[method-assign]

    def _common_levels(self, text: str) -> tuple[str, list[str], bool]:
        """Return a factor's levels, or a curve's stretches; but refuse stretches that differ between imputations."""
        factor, labels, are_listed = self._base.levels(text)
        if (
            not are_listed
            and stretches_among(labels)
            and any(other.levels(factor)[1] != labels for other in self._vocabularies)
        ):
            raise HypothesisError(
                f"The imputations differ in {factor}, and so in its stretches. List values instead, as in "
                f"{quoted(factor)}[{', '.join(f'{stretch.mean:.4g}' for stretch in stretches_among(labels))}]."
            )
        return factor, labels, are_listed

    @property
    def names(self) -> tuple[str, ...]:
        return self._base.names

    @property
    def headline(self) -> tuple[str, ...]:
        return self._base.headline

    @cached_property
    def index(self) -> NameIndex:
        return self._base.index

    def lookup(self, name: str) -> Expression | None:
        return None if self._base.lookup(name) is None else self.resolve(name)

    def resolve(self, name: str) -> Expression | None:
        """Return a name's expression in the pooled parameters. Refuse a derived name that was not pooled."""
        expression = self._base.resolve(name)
        if expression is None:
            return None
        if name in self._derived:
            baselines: dict[Atom, float] = {
                atom: weight for atom, weight in expression.terms.items() if isinstance(atom, Baseline)
            }
            return replace(self._derived[name], terms=baselines, range=expression.range)
        if common_meaning(self._vocabularies, name) is None:
            raise HypothesisError("This quantity was not pooled. Mention it in the hypothesis that you restrict to.")
        return self.padded(expression)
