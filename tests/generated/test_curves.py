"""Every model with a formula takes a curve, and its check of that curve's fit."""

import re
import warnings

import numpy as np
import pytest

import orderstat as ost
from orderstat.frames.formulas.calculating.splines import smooth
from orderstat.frames.formulas.calculating.values import Numbers
from orderstat.inference import tuning
from tests.generated.models import MODELS
from tests.generated.studies import draw

WITH_CURVES = {
    name: model
    for name, model in MODELS.items()
    if "formula" in model.options
    and model.through is None
    and not model.options.keys() & {"missing", "variance", "sample_weights", "estimator"}
    and not (model.layout == "units" and "link" in model.options)
}


@pytest.mark.parametrize("name", WITH_CURVES)
def test_a_stretch_is_the_average_of_the_curve_and_a_flexible_model_has_the_other_terms(name, monkeypatch):
    monkeypatch.setattr(tuning, "CURVE_HINT", 3)  # every curve is doubted
    model = WITH_CURVES[name]
    study = draw(model.kind, model.layout, "mild", np.random.default_rng(3))
    data = study.data.dropna()
    options = {**model.options, "formula": model.options["formula"].format("s + smooth(x)")}
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = ost.fit_regression(data=data, **options)
            flexible = fit._model.curve_opinions[0].weaker()
        except ost.ConvergenceError:
            assert model.link == "log" and model.kind in ("binomial", "trials")
            return
        result = fit.test("increasing(x)" if model.link != "inverse" else "increasing(x, Fitted[])")
    steps = [name for name in flexible.vocabulary.parameters if name not in fit._model.vocabulary.parameters]
    assert (len(steps), len(flexible.theta)) == (4, len(fit._model.theta) + 4)
    assert len(flexible.description.components) == len(fit._model.description.components)

    x = data.x.to_numpy()
    curve = fit.params.filter(like="smooth").to_numpy() @ np.array(list(smooth(Numbers(x)).value.columns.values()))
    stretch = np.searchsorted(np.quantile(x, [0.1, 0.35, 0.65, 0.9]), x)
    averages = np.bincount(stretch, curve) / np.bincount(stretch)
    assert [step.estimate for step in result.steps] == pytest.approx(list(np.diff(averages)))
    assert not re.search(r"\b(nan|None)\b", str(result))
