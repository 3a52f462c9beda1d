"""Williams' test of doses against a control, as multiple contrasts (Bretz 2006)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._arrays import Array, gram, pseudo_inverse
from ..._options import probability, real
from ...errors import HypothesisError
from ...frames.columns import Table, label, position
from ...language.expressions import Expression, Rows, combine
from ...language.hypothesis import Hypothesis
from ...language.meaning import Side, Step
from ...language.order import Order, comparison, separately
from ...report.overview import Labels, view_of
from ...report.words import paper
from ..describing.drawing import plot_of, table_of
from ..describing.overview import overview
from ..describing.sides import meaning_of
from ..model import Model
from ..presentation import CautionedResult, frame, model_data, records
from ..testing.comparisons.familywise import Comparisons, comparisons_of
from ..testing.second_opinion import Claims, check_claims, read_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DOSES = 20
"""The most doses in a trend test. Each needs a max-t integration over the doses up to it, so time grows fast."""


@dataclass(frozen=True, eq=False, repr=False)
class Trend(CautionedResult):
    """Williams' trend test, and the lowest dose shown to work.

    Attributes
    ----------
    hypothesis, control : str
    level : float
    pvalue : float
        The trend's p-value: the smallest adjusted p-value of the contrasts.
    lowest_dose : str or None
        The lowest dose shown to lie beyond the control, if the effect does not shrink as the dose rises.
    lowest_level : str or None
        That dose's own label, such as `"20"` where `lowest_dose` is `"Fitted[dose=20]"`.
    margin : float
        By how much a dose has to beat the control.

    References
    ----------
    - Williams (1971), *Biometrics* 27: the trend test.
    - Bretz (2006), *Computational Statistics & Data Analysis* 50: its form as multiple contrasts.

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"placebo": 0, "low": 1, "high": 4}, np.eye(3))
    >>> fit.trend("placebo < low < high").doses["shown"].to_dict()
    {'high': True, 'low': False}
    """

    hypothesis: str
    control: str
    level: float
    pvalue: float
    lowest_dose: str | None
    _contrasts: tuple[dict[str, Any], ...]
    _doses: tuple[dict[str, Any], ...]
    _wording: dict[str, Any]
    _model: dict[str, Any]
    margin: float = 0.0
    lowest_level: str | None = None

    @property
    def contrasts(self) -> pd.DataFrame:
        """Williams' contrasts: the highest dose, the two highest pooled, and so on, against the control.

        The columns are those of `Fit.bounds`.
        """
        return frame(self._contrasts)

    @property
    def doses(self) -> pd.DataFrame:
        """The doses from the highest down, with the step-down `pvalue` of the trend up to each, and `shown`."""
        return frame(self._doses).drop(columns="lower", errors="ignore")

    @property
    def table(self) -> pd.DataFrame:
        """The printed table, with the columns of `TestResult.table`. Each step is against the control."""
        return table_of(self.to_dict())

    def apa(self, *, labels: Labels = None) -> str:
        """Return a paragraph for a paper. `labels` maps columns, levels and names to your words for them.

        Returns
        -------
        str
        """
        data = self.to_dict()
        return paper.of_trend(data, view_of(data, labels))

    def plot(self, *, ax: "Axes | None" = None, data: Table = None, labels: Labels = None) -> "Axes":
        """Draw the estimates, and mark each dose against the control. `data` adds the raw values.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_of(self.to_dict(), ax, data, labels)

    def _data(self) -> dict[str, Any]:
        names = ("hypothesis", "control", "level", "pvalue", "lowest_dose", "lowest_level", "margin")
        shown = {name: getattr(self, name) for name in names} | self._wording
        return {"kind": "trend", **shown, "table": self._contrasts, "doses": self._doses, "model": self._model}


def williams(model: Model, hypothesis: Hypothesis, control: str | None, level: float, margin: float) -> Trend:
    """Run Williams' trend test as multiple contrasts (Bretz 2006), and step down to the lowest dose shown to work."""
    alpha = 1 - probability("level", level)
    margin = real("margin", margin)
    base, doses, rises = dose_chain(model, hypothesis, control)
    shift = margin if rises else -margin
    to_beat = base.shifted(shift)
    table = _contrasts(model, to_beat, doses, rises).table(level)
    by_precision = _precision_weights(model, base, doses) is not None
    pvalues = _closed_tests(model, to_beat, doses, rises, table["pvalue"].min())
    claims = [f"the trend up to {dose.text}" for dose in reversed(doses)]

    def under(weaker: Model) -> Claims:
        weaker_base, weaker_doses, _ = dose_chain(weaker, read_in(weaker, hypothesis, model), control)
        return dict(zip(claims, _closed_tests(weaker, weaker_base.shifted(shift), weaker_doses, rises), strict=True))

    check_claims(model, dict(zip(claims, pvalues, strict=True)), lambda _: hypothesis.rows, alpha, under)

    rows = [
        {"name": dose.text, "label": dose.label, "pvalue": float(pvalue), "shown": bool(pvalue <= alpha)}
        for dose, pvalue in zip(reversed(doses), pvalues, strict=True)
    ]
    n_shown = sum(pvalue <= alpha for pvalue in pvalues)  # the p-values never fall, so these are the highest doses
    lowest_dose = lowest_level = None
    if n_shown:
        up_to_lowest = doses[: len(doses) - n_shown + 1]
        lowest_dose = up_to_lowest[-1].text
        lowest_level = _level_of(up_to_lowest[-1], [base, *doses], model)
        # While the effect does not shrink, a dose's effect is at least that of each contrast which ends at it.
        limits = table if n_shown == 1 else _contrasts(model, to_beat, up_to_lowest, rises).table(level)
        rows[n_shown - 1]["lower"] = float(limits["lower"].max())

    steps = [_against(to_beat, dose, rises)[0] for dose in reversed(doses)]
    wording = {
        "control_label": base.label,
        "rises": rises,
        "pooling": "by precision" if by_precision else "equally",
        "shapes": [shape.to_dict() for shape in hypothesis.shapes],
        "overview": overview(model, hypothesis, steps, len(steps), control=base, with_curve=True),
    }
    return Trend(
        hypothesis.text,
        base.text,
        level,
        float(pvalues[0]),
        lowest_dose,
        tuple(records(table)),
        tuple(rows),
        wording,
        model_data(model),
        margin,
        lowest_level,
    )


def _level_of(dose: Side, sides: list[Side], model: Model) -> str:
    """Return a dose's level of the one factor in which the doses differ, or else the dose's name."""
    at = meaning_of(dose, model.vocabulary).at
    places = [meaning.at for side in sides if (meaning := meaning_of(side, model.vocabulary)).at]
    varying = [name for name in at if any(place.get(name) != at[name] for place in places)] or list(at)
    return str(at[varying[0]]) if len(varying) == 1 else dose.text.strip("`")


def williams_contrasts(model: Model, hypothesis: Hypothesis, control: str | None, margin: float) -> Hypothesis:
    """Return Williams' contrasts: the comparisons with the control of which the trend test takes the strongest."""
    base, doses, rises = dose_chain(model, hypothesis, control)
    return _pooled_doses(model, base.shifted(margin if rises else -margin), doses, rises)


def _closed_tests(model: Model, base: Side, doses: list[Side], rises: bool, *known: float) -> list[float]:
    """Return the step-down p-values of the doses, from the highest down. The first ones may be `known` already.

    This is a closed test: a dose counts only if the trend holds up to it, and up to every higher dose.
    """
    counts = range(len(doses) - len(known), 0, -1)
    alone = [_contrasts(model, base, doses[:count], rises).adjusted().single_step.min() for count in counts]
    return list(np.maximum.accumulate([*known, *alone]))


def dose_chain(model: Model, hypothesis: Hypothesis, control: str | None) -> tuple[Side, list[Side], bool]:
    """Return the control, the doses from the lowest up, and whether the outcome is expected to rise with them."""
    order = _simple_order(hypothesis)
    sides = [order.nodes[node] for node in order.from_the_top()]
    ends = [sides[0], sides[-1]]
    chosen = _default_controls(ends, order.nodes[0]) if control is None else _named_controls(model, ends, control)
    if len(chosen) != 1:
        raise HypothesisError(
            f"The control must be one end of the chain. Give control as {ends[0].text} or {ends[1].text}."
        )
    rises = chosen[0] is sides[-1]
    base, *doses = sides[::-1] if rises else sides
    return base, doses, rises


def _simple_order(hypothesis: Hypothesis) -> Order:
    """Return the order of a hypothesis's sides, and require that it is one chain of values."""
    if any(step.sides[0].between for step in hypothesis.steps):
        raise HypothesisError(
            "A trend compares doses with a control, and a concave or convex shape compares slopes. Use test for the "
            "shape, or increasing(...) for the trend."
        )
    if any(shape.margin for shape in hypothesis.shapes):
        raise HypothesisError(
            "The margin of a shape lies between neighbouring levels, but a trend compares each dose with the control. "
            "Take it out of the shape, and give it to trend as margin."
        )
    order = Order(hypothesis)
    count = len(order.nodes)
    is_simple = order.is_below.sum() == count * (count - 1) // 2 and not hypothesis.n_equalities
    if not is_simple or count > MOST_DOSES + 1 or any(step.side for step in hypothesis.steps):
        raise HypothesisError(
            f"A trend is one chain from the control through at most {MOST_DOSES} doses, as in 'placebo < low < high'."
        )
    return order


def _default_controls(ends: list[Side], first_written: Side) -> list[Side]:
    """Return the ends of the chain that are constants, or else the one that was written first."""
    constants = [side for side in ends if side.value.is_constant]
    return constants or [side for side in ends if side is first_written]


def _named_controls(model: Model, ends: list[Side], control: str) -> list[Side]:
    """Return the ends of the chain that `control` names, or else those that have it as a level."""
    by_name = [side for side in ends if str(control).strip("`") in (side.text.strip("`"), side.label)]
    return by_name or [side for side in ends if position(_labels_in(model, side), control) is not None]


def _labels_in(model: Model, side: Side) -> list[str]:
    """Return the labels of all levels that a side's names mention."""
    places = (model.vocabulary.locate(name) for name in side.names)
    return [label(value) if isinstance(value, float) else value for place in places for value in place.point.values()]


def _precision_weights(model: Model, base: Side, doses: list[Side]) -> list[Array] | None:
    """Return the GLS weights `V^-1 1` that pool the doses from each one up, or `None` if they are unsound.

    For plain means, they are proportional to the groups' sizes.
    """
    if not (model.estimates.df.is_one_variance and model.methods.pools_by_precision):
        return None  # weights that follow the estimates' errors would favour rejection
    differences = Rows.of([combine([(1.0, dose.value), (-1.0, base.value)]) for dose in doses])
    cov = gram(differences.at(model.theta)[1] @ model.root)
    weights = [pseudo_inverse(cov[first:, first:]).sum(axis=1) for first in range(len(doses))]
    return weights if all((pool > 0).all() for pool in weights) else None


def _against(base: Side, dose: Side, rises: bool) -> tuple[Step, Expression]:
    """Return the step and the row which say that a dose lies beyond the control, in the expected direction."""
    return comparison(base, dose, ">") if rises else comparison(dose, base, "<")


def _contrasts(model: Model, base: Side, doses: list[Side], rises: bool) -> Comparisons:
    """Return the tests of Williams' contrasts of these doses with the control `base`."""
    return comparisons_of(model, _pooled_doses(model, base, doses, rises))


def _pooled_doses(model: Model, base: Side, doses: list[Side], rises: bool) -> Hypothesis:
    """Return Williams' contrasts: the highest dose, the two highest pooled, and so on, each against the control."""
    by_precision = _precision_weights(model, base, doses)
    steps = []
    rows = []
    for first in reversed(range(len(doses))):
        pooled = doses[first:]
        weights = np.ones(len(pooled)) if by_precision is None else by_precision[first]
        mean = combine([(weight, dose.value) for weight, dose in zip(weights / weights.sum(), pooled, strict=True)])
        text = pooled[0].text if len(pooled) == 1 else f"mean({', '.join(dose.text for dose in pooled)})"
        step, row = _against(base, Side(text, text, mean), rises)
        steps.append(step)
        rows.append(row)
    return separately(steps, Rows.of(rows))
