"""What the data of a regression without random terms say against its family's assumptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ...errors import Caution
from ...estimation.checks.cells import Cells
from ...estimation.checks.proportionality import hazards_pvalues, odds_pvalue
from ...estimation.checks.spread import spread_hint
from ...estimation.regression.likelihood import Fitted
from ...estimation.responses.ordinal import Ordinal
from ...estimation.responses.survival import Survival
from ...frames.frequencies import repeated_rows
from ...inference import tuning
from ...inference.model import Model, SecondOpinion
from ..linear import FormulaRows
from .coordinates import Coordinates

_CLEAR = 0.002
"""The p-value below which the data clearly deny proportional odds or hazards.

The caution then stands beside every result, so a larger value would warn of more faults and of more sound fits.
"""


class _Disproportion(NamedTuple):
    """A test of proportional odds or hazards, with the words for its failure and the advice that follows them."""

    pvalue: float
    doubt: str
    advice: str


def with_doubts(model: Model, fit: Fitted, coordinates: Coordinates, weaker: Callable[[str], Model]) -> Model:
    """Return the model with a second opinion where the data hint at a fault, and a caution where they show one.

    `weaker` takes the name of a sandwich, such as "HC3", and returns the fit with it.
    """
    response = fit.regression.response
    variance = "HC3" if "HC3" in response.variances else "HC1"
    opinion = SecondOpinion(partial(weaker, variance), f"variance={variance!r}")
    cautions = []
    if (disproportion := _disproportion(fit, coordinates)) and disproportion.pvalue < tuning.FURTHER_HINT:
        opinion = opinion.doubting(disproportion.doubt)
        if disproportion.pvalue < _CLEAR:
            cautions.append(
                Caution(
                    "not proportional",
                    f"{disproportion.doubt} (p = {disproportion.pvalue:.1g}), {disproportion.advice}",
                )
            )
    if response.has_common_spread:
        residuals = response.normal_residuals(fit.predictor, fit.ancillary)[0]
        opinion = doubting_spread(opinion, coordinates.data, residuals, is_skewed=response.has_dispersion)
    return replace(model, second_opinion=opinion).noting(cautions=cautions) if opinion.doubt else model


def doubting_spread(opinion: SecondOpinion, data: FormulaRows, residuals: Array, *, is_skewed: bool) -> SecondOpinion:
    """Return the opinion with the doubt that the residuals are equally spread, if they hint that they are not."""
    copies = repeated_rows(data.rows.frequencies)
    if (hint := spread_hint(data.design.x, data.factors, residuals[copies], copies)) is None:
        return opinion
    margin = tuning.WIDE_GROUP_MARGIN / np.sqrt(hint.rows) if is_skewed and not hint.is_faint else 0.0
    opinion = opinion.doubting(f"The spread of the residuals {hint.words}", margin, is_faint=hint.is_faint)
    if not margin or hint.level is None:
        return opinion
    factor = data.factors[hint.level[0]]
    levels = Cells.of_design(data.design.x[copies], factor.codes[copies], factor.labels)
    return replace(opinion, for_claim=partial(_if_involved, levels, hint.level[1], opinion.doubt, margin))


def _if_involved(levels: Cells, widest: int, doubt: str, margin: float, jacobian: Array) -> tuple[str, float]:
    """Return the doubt and the margin for one claim, which is 0 if the claim does not rest on the widest level.

    Such a claim needs only the sandwich.
    """
    support = levels.behind(jacobian)
    return doubt, margin if support is None or support.is_involved[widest] else 0.0


def _disproportion(fit: Fitted, coordinates: Coordinates) -> _Disproportion | None:
    """Return the test of proportional hazards or odds, or `None` for a model that assumes neither.

    For hazards it is the term with the smallest p-value from Schoenfeld residuals, with Bonferroni's correction.
    """
    regression = fit.regression
    response = regression.response
    if isinstance(response, Survival):
        terms = {name: coordinates.to_formula[columns] for name, columns in coordinates.terms.items()}
        pvalues = hazards_pvalues(*response.schoenfeld_residuals(regression.x, fit.predictor), terms)
        worst = min(pvalues, key=pvalues.__getitem__)
        return _Disproportion(
            min(pvalues[worst] * len(pvalues), 1),
            f"The hazard ratio of {worst} changes over time",
            "so the estimate is an average over this follow-up, and the hazards may even cross. Look at the survival "
            "curves; if the term is only a covariate and a factor, put it in strata().",
        )
    if isinstance(response, Ordinal) and response.link == "logit":
        return _Disproportion(
            odds_pvalue(regression.x, fit.predictor[0], fit.ancillary[0], response.y[0], regression.weights),
            "The odds ratios differ between the outcome's thresholds",
            "so each estimate is an average over them, and groups may differ in spread rather than in level. Look at "
            "the table of categories; for one threshold, use family='binomial' with an outcome such as y >= 3.",
        )
    return None
