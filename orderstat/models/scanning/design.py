"""What all outcomes of a scan share: the design, and the hypotheses as rows on its coefficients."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._arrays import Array
from ..._batches import generator
from ...errors import DataError, HypothesisError
from ...estimation.names.standardized import mentions_standardized
from ...estimation.regression.least_squares import LeastSquares
from ...estimation.regression.linear_model import Regression, pooled_model
from ...frames.formulas.parsing.formula import Formula, parse_right_side
from ...inference.estimating.quantities import read_hypothesis
from ...inference.model import Model
from ...language.hypothesis import Hypothesis
from ..linear import FormulaRows

_OPTIONS = {"missing": "drop", "cluster": None, "sample_weights": None, "frequencies": None}
_STREAM = 2718
"""The random stream of the stand-in outcome. It is none of a plain seed, from which a user's covariate may come."""
_ONE_BY_ONE = "Test it on each outcome with fit_linear."


def parse_terms(terms: Any, columns: Iterable[Any] | None = None) -> Formula:
    """Return the formula of a scan, with a made-up outcome on its left that stands for any."""
    if not isinstance(terms, str) or not terms.lstrip().startswith("~"):
        raise DataError(
            f"Begin the formula of a scan with a tilde, as in '~ C(dose) + batch'; this is {terms!r:.80}. "
            "It needs no left side, since each of the outcomes takes that place."
        )
    return parse_right_side(terms, columns)


@dataclass(frozen=True, eq=False)
class Design:
    """The design and the hypotheses that all outcomes of a scan share."""

    formula: Formula
    frame: pd.DataFrame
    """The predictors, in the rows that have them all."""
    keep: Array | slice
    """The rows of the data that have all predictors."""
    x: LeastSquares
    model: Model
    """A model fitted to noise, so that only what it says about the design has a meaning."""
    hypotheses: Sequence[Hypothesis]
    depends_on_rows: bool
    """Whether a hypothesis changes with the rows that an outcome has, as one at a covariate's mean does."""

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, texts: Sequence[str]) -> "Design":
        """Return the design of a formula in these rows, with the hypotheses that the texts state."""
        frame = frame.assign(**{formula.outcome.name: generator(0, _STREAM).standard_normal(len(frame))})
        data = FormulaRows.of(formula, frame, _OPTIONS)
        regression = Regression.of(data.design.x, data.evaluated.y, data.design.names)
        model = pooled_model(f"Linear regressions: {formula.text}", data.vocabulary, regression, "ols", None, 0)
        model = model.described(analysis=data.analysis("a linear regression", "each outcome"))
        model = data.fit(model, (), ())._model
        hypotheses = [_hypothesis(model, text) for text in texts]
        has_covariate = [
            any(
                name in data.grid.means
                for variable in term.variables
                for name in formula.variables[variable].tree.columns
            )
            for term in formula.terms
        ]
        covariates = np.repeat(has_covariate, data.design.widths)
        depends = formula.learns_from_rows or any(
            hypothesis.written.matrix[:, covariates].any() for hypothesis in hypotheses
        )
        return cls(formula, frame.iloc[data.rows.keep], data.rows.keep, regression.x, model, hypotheses, depends)

    def in_rows(self, present: Array) -> "Design":
        """Return the design with its formula and hypotheses evaluated again in only these rows."""
        return Design.of(self.formula, self.frame[present], [hypothesis.text for hypothesis in self.hypotheses])


def _hypothesis(model: Model, text: str) -> Hypothesis:
    """Return the hypothesis in a text, and refuse one that is standardized, nonlinear or no cone."""
    if mentions_standardized([text]):
        raise HypothesisError(f"A scan cannot test standardized coefficients, as in {text!r}. {_ONE_BY_ONE}")
    hypothesis = read_hypothesis(model, text)
    if not hypothesis.rows.is_linear:
        raise HypothesisError(f"A scan needs a linear hypothesis, and {text!r} is not linear. {_ONE_BY_ONE}")
    if not hypothesis.is_cone:
        raise HypothesisError(
            f"The steps of {text!r} cannot all be equalities at once, as in a range, so it has no type A test to scan "
            f"with. {_ONE_BY_ONE}"
        )
    return hypothesis
