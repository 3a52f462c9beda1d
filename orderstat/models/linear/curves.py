"""The second opinion on a curve that fits badly: the same model with a more flexible one."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.legendre import legvander

from ..._arrays import Array
from ..._options import listing
from ...errors import Caution, HypothesisError, is_quiet
from ...estimation.checks.curves import Residuals
from ...frames.formulas.averaging.stretches import Curve
from ...frames.formulas.calculating.splines import smooth_columns
from ...frames.formulas.parsing.formula import Formula
from ...inference import tuning
from ...inference.fit import Fit
from ...inference.model import CurveOpinion, Method, Model
from ...language.expressions import Expression
from ...language.levels import quoted
from ...language.tokens import NameIndex
from ...language.vocabulary import ExtendedVocabulary, Vocabulary
from .reading import FormulaRows

_FURTHER_DEGREES = 2
"""The number of higher powers that a rigid curve is tested for. More would find more kinds of misfit, each with less
power."""


def with_curve_opinions(
    model: Model, data: FormulaRows, residuals: Callable[[], Residuals], refit: Callable[[str], Fit]
) -> Model:
    """Return the model with an opinion on each curve that its residuals speak against.

    `refit` fits another formula.
    """
    if not data.grid.curves or is_quiet():
        return model
    pvalue_of = residuals().pvalue_of_omitted
    opinions = []
    for name, curve in data.grid.curves.items():
        values = data.evaluated.columns[name].numbers.values
        n_distinct = len(np.unique(values[:10_000]))  # among the first rows, to save time
        is_rigid = curve.n_columns < smooth_columns(len(values), n_distinct)
        group = _groups_with_separate_curves(data, name)
        model = model.noting(cautions=_empty_stretches(name, curve, values, group))
        candidates = [_in_each_group(group, columns) for columns in _omitted(curve, values, is_rigid)]
        pvalue = min(map(pvalue_of, candidates)) * len(candidates)
        if pvalue > tuning.CURVE_HINT:
            continue
        doubt = f"The fitted curve in {name} misses the data by more than chance explains"
        if pvalue < tuning.CURVE_MISFIT:
            model = model.noting(Method(f"{doubt}, so its estimates may be off by more than their intervals allow."))
        flexible = f"smooth({quoted(name)})"
        option = flexible
        advice = f"Use {flexible} in the formula, and test increasing({quoted(name)}) or peak({quoted(name)})."
        if not is_rigid:  # with a step at each cut, the stretches' averages are free
            steps = [f"I(1 * ({quoted(name)} > {cut!r}))" for cut in curve.cuts.tolist()]
            flexible = f"({' + '.join([flexible, *steps])})"
            option = f"a step in the curve between the stretches of {name}"
            advice = f"If the curve jumps at some value c, add the term I({quoted(name)} > c)."
        formula = _with_term(data.evaluated.formula, set(curve.averages), flexible)
        weaker = partial(_model_of, refit, formula, None if is_rigid else name)
        if_involved = partial(_if_involved, doubt, _columns_of(curve, data, model))
        opinions.append(CurveOpinion(weaker, option, doubt, for_claim=if_involved, advice=advice))
    return replace(model, curve_opinions=opinions)


def _omitted(curve: Curve, values: Array, is_rigid: bool) -> list[Array]:
    """Return sets of columns that the curve may lack: steps between its stretches, and if rigid the next powers."""
    candidates = [(values[:, None] > curve.cuts).astype(float)]
    if is_rigid:
        powers = legvander(2 * (values - values.min()) / np.ptp(values) - 1, curve.n_columns + _FURTHER_DEGREES)
        candidates.append(powers[:, -_FURTHER_DEGREES:])
    return candidates


def _groups_with_separate_curves(data: FormulaRows, name: str) -> Array | None:
    """Return each row's combination of the factors that interact with the curve; `None` if no factor does."""
    formula = data.evaluated.formula
    columns_by_term = [
        {column for position in term.variables for column in formula.variables[position].tree.columns}
        for term in formula.terms
    ]
    crossed = [
        factor.codes
        for factor_name, factor in data.factors.items()
        if any({name, factor_name} <= term_columns for term_columns in columns_by_term)
    ]
    return np.unique(crossed, axis=1, return_inverse=True)[1].ravel() if crossed else None


def _empty_stretches(name: str, curve: Curve, values: Array, group: Array | None) -> list[Caution]:
    """Return a caution if a group's separate curve is averaged over a stretch in which that group has no rows."""
    if group is None:
        return []
    has_rows = np.zeros((group.max() + 1, len(curve.labels)), dtype=bool)
    has_rows[group, curve.codes(values)] = True
    if has_rows.all():
        return []
    empty = listing(curve.labels[index] for index in np.flatnonzero(~has_rows.all(axis=0)))
    text = (
        f"A group with a curve of its own has no rows with {name} {empty}, so its estimates there are extrapolated. "
        "Fit each group apart, or keep the rows in the range that all groups share."
    )
    return [Caution("extrapolation", text)]


def _in_each_group(group: Array | None, columns: Array) -> Array:
    """Return the columns once for each group, and 0 outside it; or as they are, if that would make too many."""
    if group is None or (group.max() + 1) * columns.shape[1] > tuning.MOST_CURVE_CHECKS:
        return columns
    return np.hstack([columns * (group == code)[:, None] for code in range(group.max() + 1)])


def _with_term(formula: Formula, replaced: set[int], flexible: str) -> str:
    """Return the formula's text, with `flexible` in place of the variables at these positions."""
    text = formula.text

    def written(position: int) -> str:
        """Return the text of the variable at this position, or `flexible` in its place."""
        tree = formula.variables[position].tree
        if position in replaced:
            return flexible
        return quoted(tree.value) if tree.kind == "column" else text[tree.start : tree.stop]

    terms = dict.fromkeys(":".join(map(written, term.variables)) or "1" for term in formula.terms)
    others = [f"offset({offset.name})" for offset in formula.offsets]
    others += [f"strata({stratum.name})" for stratum in formula.strata]
    for term in formula.random:
        units = ":".join(quoted(tree.value) for tree in term.units)
        others.append(f"({term.effects_text} {'|' if term.is_correlated else '||'} {units})")
    left = text[: text.index("~", (formula.second or formula.outcome).tree.stop)]
    intercept = "1" if "1" in terms else "0"
    right = " + ".join([intercept, *(term for term in terms if term != "1"), *others])
    return f"{left}~ {right}"


def _columns_of(curve: Curve, data: FormulaRows, model: Model) -> Array:
    """Return for each parameter whether it belongs to the curve."""
    has_curve = [bool(curve.averages.keys() & set(term.variables)) for term in data.evaluated.formula.terms]
    names = np.array(data.design.names)[np.repeat(has_curve, data.design.widths)]
    return np.isin(model.vocabulary.parameters, names)


def _if_involved(doubt: str, of_curve: Array, jacobian: Array) -> tuple[str, float]:
    """Return the doubt and a margin of 0 for a claim. One that rests on other terms alone gets no doubt."""
    is_involved = jacobian[:, : len(of_curve)][:, of_curve].any()
    return (doubt if is_involved else ""), 0.0


def _model_of(refit: Callable[[str], Fit], formula: str, stepping: str | None) -> Model:
    """Return the model of another formula. `stepping` is the covariate whose curve has steps there, if any."""
    model = refit(formula)._model
    return model if stepping is None else replace(model, vocabulary=_OnlyStretches(model.vocabulary, stepping))


class _OnlyStretches(ExtendedVocabulary):
    """A vocabulary that refuses a curve's single values, and keeps the averages over its stretches.

    Steps at the cuts free those averages, but leave the single values as doubtful as they were.
    """

    def __init__(self, base: Vocabulary, covariate: str) -> None:
        super().__init__(base, (), shown=base.shown)
        self._covariate = covariate

    @cached_property
    def index(self) -> NameIndex:
        return self._base.index

    def resolve(self, name: str) -> Expression | None:
        """Return the name's expression, unless it fixes the covariate at a single value."""
        expression = self._base.resolve(name)
        if expression is not None and isinstance(self._base.locate(name).point.get(self._covariate), float):
            raise HypothesisError(f"{name} rests on a single value of the curve.")
        return expression
