"""Random-effects meta-regression: `y_i = x_i' beta + u_i + e_i`, with `Var(e_i)` known and `Var(u_i) = tau^2`."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ...errors import Caution, DataError
from ...estimation.abilities import Abilities
from ...estimation.checks.roles import role_cautions
from ...estimation.mixed.design import RandomDesign, Term
from ...estimation.mixed.normal import NormalMixed
from ...estimation.regression import linear_model
from ...inference import tuning
from ...inference.estimates import Df, Estimates, stack
from ...inference.model import Description, Method, Model, SecondOpinion
from ...inference.sampling import Errors, SamplingPlan
from ..linear import FormulaRows
from .coordinates import Coordinates
from .doubts import doubting_spread
from .options import Request

_SHRUNKEN = 0.5
"""The ratio of Knapp and Hartung's errors to those of the studies' variances alone, below which a fit warns.

With few studies the ratio is often below 1 by chance, so a larger value would warn of many sound fits.
"""


def checked_variances(variances: Array, column: Any, rank: int) -> list[Caution]:
    """Refuse values that cannot be the studies' variances, and return the cautions about those that may not be."""
    if (variances <= 0).any():
        raise DataError(
            f"Column {column!r} has the value {variances.min():g}, but a sampling variance is positive. It is the "
            "square of a study's standard error."
        )
    if len(variances) <= rank:
        raise DataError(f"{len(variances)} studies are too few for {rank} coefficients. Use fewer terms.")
    return role_cautions("sampling variance", str(column), variances)


def effect_size_unit(x: Array, y: Array, variances: Array) -> float:
    """Return about the largest that a standard deviation between studies could be, as the unit of the search.

    The columns of `x` are orthogonal, with a mean square of 1.
    """
    return float(np.sqrt(np.var(y - x @ (y @ x) / len(y)) + np.median(variances)))


@dataclass(frozen=True, eq=False)
class _Studies:
    """The studies of a meta-regression, which give its estimates and, as a `Sampler`, its null draws.

    Knapp and Hartung's (2003) test is the t-test of least squares with the weights `1 / (v_i + tau^2)`.
    """

    x: Array
    y: Array
    variances: Array

    @cached_property
    def tau_squared(self) -> float:
        """The REML estimate of the variance between studies."""
        x, y, count = self.x, self.y, len(self.y)
        unit = effect_size_unit(x, y, self.variances)
        design = RandomDesign([Term.of(np.arange(count), np.full((count, 1), unit), is_correlated=False)])
        columns = np.column_stack([x, y - x @ (y @ x) / count])
        angle = NormalMixed(design, columns, 1 / self.variances, by_reml=True, is_known=True).optimum().point[0]
        tau_squared = float(unit * np.sinh(angle)) ** 2
        exceeds_rounding = tau_squared > 1e-8 * self.variances.min()
        return tau_squared if exceeds_rounding else 0.0

    @property
    def weights(self) -> Array:
        return 1 / (self.variances + self.tau_squared)

    @cached_property
    def regression(self) -> linear_model.Regression:
        return linear_model.Regression.of(self.x, self.y, (), self.weights)

    def estimates(self) -> Estimates:
        regression = self.regression
        root = regression.sd * regression.x.bread
        return Estimates(regression.coefficients[None], root[None], Df(float(regression.x.df)))

    plan = SamplingPlan(
        "normal effect sizes, with the variance between studies estimated anew each time",
        ("normal",),
        "Null simulation draws normal effect sizes. Leave errors out.",
        default_draws=999,
    )

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return 100

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        drawn = rng.normal(self.x @ theta, 1 / np.sqrt(self.weights), (size, len(self.y)))
        return stack([replace(self, y=y).estimates() for y in drawn])


def meta_abilities(variance: str) -> Abilities:
    """Return what a meta-regression can do with this kind of errors."""
    if variance == "pooled":
        return Abilities(_Studies.plan, "the variance between studies is held fixed in its tests")
    return linear_model.least_squares_abilities(variance, is_weighted=True, is_clustered=True)


def model_of(coordinates: Coordinates, data: FormulaRows, request: Request, variances: Array) -> Model:
    """Return a random-effects meta-regression, with Knapp and Hartung's errors or the requested CR2 errors."""
    studies = _Studies(coordinates.x, data.evaluated.y, variances)
    note = Method(f"The variance between studies is {studies.tau_squared:.4g}, by REML.")
    if request.variance != "pooled":
        return coordinates.named(_robust(studies, coordinates).noting(note).described(dispersion=studies.tau_squared))
    regression = studies.regression
    abilities = meta_abilities(request.variance)
    model = Model(
        coordinates.vocabulary(),
        studies.estimates(),
        Description(
            "", None, [note, Method(f"Tests are Knapp and Hartung's, with {regression.x.df} degrees of freedom.")]
        ),
        abilities.methods(),
        abilities.simulation(studies),
    )
    opinion = SecondOpinion(partial(_robust, studies, coordinates), "variance='CR2'")
    if (leverage := regression.x.leverage.max()) > tuning.DOMINANT_LEVERAGE:
        opinion = opinion.doubting(f"One study has {leverage:.0%} of the weight in its own fitted value", is_faint=True)
    model = replace(model, second_opinion=doubting_spread(opinion, data, regression.residuals, is_skewed=False))
    if regression.sd < _SHRUNKEN:
        text = (
            f"The studies agree more closely than their variances allow, so Knapp and Hartung's errors are only "
            f"{regression.sd:.2g} times those that the variances alone give, and the p-values may be much too small. "
            "Check the variances, and report any claim as uncertain."
        )
        model = model.noting(cautions=[Caution("shrunken errors", text)])
    return coordinates.named(model.described(dispersion=studies.tau_squared))


def _robust(studies: _Studies, coordinates: Coordinates) -> Model:
    """Return the meta-regression with CR2 errors. Where no clusters are given, each study is one."""
    weights = studies.weights / studies.weights.mean()
    regression = linear_model.Regression.of(studies.x, studies.y, (), weights)
    rows = coordinates.data.rows
    rows = replace(rows, weights=weights, clusters=np.arange(len(weights)) if rows.clusters is None else rows.clusters)
    return linear_model.robust_model("", coordinates.vocabulary(), regression, "ols", "CR2", rows)
