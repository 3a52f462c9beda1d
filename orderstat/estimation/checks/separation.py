"""What separation, where some estimates are infinite, means for a model."""

from ...errors import Applies, Caution
from ...inference.model import Model

SEPARATION = (
    "Some outcomes are predicted perfectly (separation), so some estimates are really infinite and their standard "
    "errors mean nothing."
)


def with_separation(model: Model, fix: str, where: str = "") -> Model:
    """Return the model with the cautions on separation, and the likelihood ratio as its default if it has one.

    The model must have its likelihood by now, if it can have one. `fix` is the advice if it has none.
    """
    if model.estimates.has_likelihood:
        fix = "Use statistic='lr' or criterion='goric'."
        why = "Some outcomes are predicted perfectly (separation), so the likelihood ratio is used, not Wald."
        model = model.with_methods(default_statistic="lr", why_default=why, pools_by_precision=False)
    text = f"{SEPARATION.replace(' (', f'{where} (')} Wald tests, intervals, GORICA and Bayes factors are then wrong."
    cautions = [Caution("separation", text), Caution("separation", f"{text} {fix}", Applies.TO_NORMAL)]
    return model.noting(cautions=cautions)
