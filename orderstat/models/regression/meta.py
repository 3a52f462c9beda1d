"""Random-effects meta-regression: `y_i = x_i' beta + u_i + e_i`, with `Var(e_i)` known and `Var(u_i) = tau^2`."""

from dataclasses import replace
from typing import Any

from ..._arrays import Array
from ...errors import Caution, DataError
from ...estimation.regression import linear_model
from ...estimation.regression.reml import between_study_variance
from ...estimation.simulation.normal import normal_model
from ...inference.model import Model
from ...language.vocabulary import Vocabulary
from ..linear import FormulaRows
from .coordinates import Coordinates


def model_of(coordinates: Coordinates, data: FormulaRows, variances: Array, column: Any) -> Model:
    """Knapp and Hartung's test is the t-test of least squares with the weights `1 / (v_i + tau^2)`."""
    x = coordinates.x
    y = data.evaluated.y
    if (variances <= 0).any():
        raise DataError(
            f"Column {column!r} has the value {variances.min():g}, but a sampling variance is positive. It is the "
            "square of a study's standard error."
        )
    if len(y) <= coordinates.rank:
        raise DataError(f"{len(y)} studies are too few for {coordinates.rank} coefficients. Use fewer terms.")
    tau_squared = between_study_variance(x, y, variances)
    weights = 1 / (variances + tau_squared)
    vocabulary = Vocabulary([f"x{index}" for index in range(coordinates.rank)])
    regression = linear_model.Regression.of(x, y, vocabulary.parameters, weights)
    notes = [f"The variance between studies is {tau_squared:.4g}, by REML."]
    if data.rows.clusters is None:
        root = regression.sd * regression.x.bread
        model = normal_model("", vocabulary, regression.coefficients, root, regression.x.df, len(y))
        notes.append(f"Tests are Knapp and Hartung's, with {regression.x.df} degrees of freedom.")
    else:
        model = linear_model.robust_model("", vocabulary, regression, "ols", "CR2", replace(data.rows, weights=weights))
    cautions = []
    if str(column).casefold() in ("se", "sei", "stderr", "std_err", "std.error", "standard_error", "sd"):
        text = f"sampling_variance takes variances, and {column!r} sounds like standard errors. If it is, square it."
        cautions.append(Caution("standard errors as variances", text))
    return model.described(assumptions=notes).noting(cautions=cautions)
