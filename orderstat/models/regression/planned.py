"""The estimates of studies that have not been run: what planning needs of this family."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays import Array, gram, square_root
from ...errors import DataError
from ...estimation.mixed.expected import expected_errors
from ...estimation.mixed.model import RandomEffects
from ...estimation.mixed.normal import MixedDf
from ...estimation.regression.likelihood import Regression, inverse_roots
from ...estimation.responses.base import Fittable, Response
from ...frames.formulas.parsing.formula import Formula
from ...inference.estimates import Df, Estimates, Scale
from ...inference.model import Description, Methods, Model
from ..linear import FormulaRows
from .coordinates import Coordinates
from .fixed import drawn_estimates
from .options import Request
from .outcomes import Outcome
from .random_terms import random_effects, with_unidentified_terms

_EVERY_ROW = {"missing": "raise", "cluster": None, "sample_weights": None, "frequencies": None}


class ExpectedFit(NamedTuple):
    """The fit that a design gives on average. Its matrices are in the model's own parameters."""

    model: Model
    misfit: float
    """The mean squared distance of the rows' true predictors from the formula's nearest ones, in standard errors."""
    near_zero: Array
    """The change in the covariance for one standard error of each variance that is often estimated as 0."""
    root_of_rows: Array
    """A factor of the covariance that the estimates would have without random effects."""
    predictor_errors: Array
    """The change in each row's predictor for each column of `root_of_rows`."""


@dataclass(frozen=True, eq=False)
class PlannedRegression:
    """A formula and the rows of a study, whose outcomes are yet to be drawn."""

    request: Request
    coordinates: Coordinates
    outcome: Outcome
    effects: Sequence[RandomEffects]

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame, request: Request, response: Response) -> "PlannedRegression":
        """Return the planned regression of a formula on a study's rows.

        The `response` only stands for its family, and the frame's outcomes may be any numbers.
        """
        data = FormulaRows.of(formula, frame, _EVERY_ROW)
        outcome = Outcome(response, np.ones(len(frame)), data.evaluated.offset, data.evaluated.strata)
        coordinates = Coordinates.of(data, outcome)
        is_linear = not isinstance(response, Fittable)
        if len(frame) <= coordinates.rank and (is_linear or response.has_dispersion):
            raise DataError(f"{len(frame)} rows are too few for {coordinates.rank} coefficients.")
        effects = random_effects(data, has_residual_variance=is_linear and not request.is_meta)
        return cls(request, coordinates, outcome, effects)

    @property
    def _has_dispersion(self) -> bool:
        response = self.outcome.response
        return not isinstance(response, Fittable) or response.has_dispersion

    def _nearest(self, predictor: Array, weights: Array) -> tuple[Array, Array]:
        """Return the weighted least-squares coefficients of a true predictor, and the weighted residuals."""
        x, strata = self.coordinates.x, self.outcome.strata
        wanted = predictor - self.outcome.offset
        if self.coordinates.is_centred:  # thresholds or a baseline hazard take up each stratum's level
            stratum = np.zeros(len(x), dtype=int) if strata is None else strata
            both = np.column_stack([x, wanted])
            means = np.column_stack([np.bincount(stratum, weights * column) for column in both.T])
            both = both - (means / np.bincount(stratum, weights)[:, None])[stratum]
            x, wanted = both[:, :-1], both[:, -1]
        root = np.sqrt(weights)
        coefficients = np.linalg.lstsq(x * root[:, None], wanted * root)[0]
        return coefficients, root * (wanted - x @ coefficients)

    def expected(
        self, predictor: Array, weights: Array, covariances: Sequence[Array], copies: float, information: Array | None
    ) -> ExpectedFit:
        """Return the average fit of a study that has `copies` times as many independent units as these rows.

        `predictor` is each row's true one, and `weights` are one over its residual variance on that scale. The
        `covariances` are those of the random terms. `information` replaces the weights' for a model without them.
        """
        coefficients, missed = self._nearest(predictor, weights)
        if information is None:
            x = self._x_with_level
            information = (x.T * weights) @ x
        root_of_rows = inverse_roots(copies * information[None])[0, : self.coordinates.rank]

        embedding = self._embedding
        root = embedding @ square_root(gram(root_of_rows))
        df = Df(self._residual_df(copies) if self._has_dispersion else np.inf)
        near_zero = np.zeros((0, len(root), len(root)))
        if self.effects:
            root, df, near_zero = self._mixed_errors(weights, covariances, copies)

        estimates = Estimates((embedding @ coefficients)[None], root[None], df)
        to_formula = self.coordinates.to_formula
        forward = np.eye(len(to_formula) + len(self._ancillary), len(to_formula)) @ to_formula @ embedding.T
        return ExpectedFit(
            model=self._model(estimates, self._methods, copies),
            misfit=float(np.mean(missed**2)),
            near_zero=forward @ near_zero @ forward.T,
            root_of_rows=forward @ embedding @ root_of_rows,
            predictor_errors=self.coordinates.x @ root_of_rows,
        )

    def _mixed_errors(self, weights: Array, covariances: Sequence[Array], copies: float) -> tuple[Array, Df, Array]:
        """Return a mixed model's expected root and degrees of freedom, and its `near_zero`, in the coordinates."""
        x = self._x_with_level
        rank = self.coordinates.rank
        errors = expected_errors(self.effects, covariances, x, weights, has_dispersion=self._has_dispersion)
        root = self._embedding @ square_root(errors.cov[:rank, :rank] / copies)

        # The covariance falls with the number of units, and the variances' errors with its root.
        from_x = self._embedding @ np.eye(rank, x.shape[1])
        changes = from_x @ errors.changes @ from_x.T / copies**1.5
        near_zero = from_x @ errors.near_zero @ from_x.T / copies**1.5
        nominal_df = np.inf if isinstance(self.outcome.response, Fittable) else self._residual_df(copies)
        return root, MixedDf(nominal_df, model_root=root, changes=changes), near_zero

    def _residual_df(self, copies: float) -> float:
        return copies * len(self.coordinates.x) - self.coordinates.rank

    @property
    def _x_with_level(self) -> Array:
        """The design, with a column of ones if it is centred, since thresholds move together as an intercept would."""
        x = self.coordinates.x
        return np.column_stack([x, np.ones(len(x))]) if self.coordinates.is_centred else x

    @property
    def _ancillary(self) -> Sequence[str]:
        """The names of the family's parameters besides the coefficients."""
        response = self.outcome.response
        return response.ancillary_names() if isinstance(response, Fittable) else []

    @property
    def _embedding(self) -> Array:
        """The matrix that puts the coefficients among all parameters, with 0 for the ancillary ones."""
        return np.eye(self.coordinates.rank + len(self._ancillary), self.coordinates.rank)

    @property
    def _methods(self) -> Methods:
        """The statistics that estimates without their data allow, which are none that need a likelihood."""
        pools_by_precision = not (self.effects or self.request.has_effects_defaults)
        return Methods(
            no_likelihood="its estimates are drawn without their data", pools_by_precision=pools_by_precision
        )

    def _model(self, estimates: Estimates, methods: Methods, copies: float = 1) -> Model:
        """Return the model that has these estimates of the coordinates, in the formula's names."""
        coordinates, response = self.coordinates, self.outcome.response
        formula = coordinates.data.evaluated.formula
        description = Description(formula.text, round(copies * self.outcome.nobs))
        model = Model(coordinates.vocabulary(self._ancillary), estimates, description, methods)
        if self.effects:
            model = with_unidentified_terms(model, coordinates, response, self.effects)
        return self.request.described(coordinates.named(model), formula)

    def fitted(
        self, response: Response, predictor: Array, rows: Array | slice = slice(None)
    ) -> Iterator[tuple[Array, Model]]:
        """Yield the positions of some of the response's data sets, and the model that has their estimates.

        The model has no random terms. The data sets were drawn from the `predictor`, for these of the study's rows.
        Those that have no finite estimates are left out.
        """
        x = self.coordinates.x
        if not isinstance(response, Fittable):
            coefficients = response.y @ x / len(x)  # the columns are orthogonal, with a mean square of 1
            df = len(x) - x.shape[1]
            sd = np.sqrt(((response.y - coefficients @ x.T) ** 2).sum(axis=1) / df)
            estimates = Estimates(coefficients, np.eye(x.shape[1])[None] / np.sqrt(len(x)), Df(df), scale=Scale(sd))
            yield np.arange(len(sd)), self._model(estimates, self._methods)
            return
        regression = Regression(response, x[rows], self.outcome.offset[rows], np.ones(len(x))[rows])
        # Rows that stand for many are no table of the user's, and so get no dispersion.
        request = self.request if isinstance(rows, slice) else replace(self.request, is_default_variance=False)
        near = self._nearest(predictor, np.ones(len(x)))[0]
        for chosen, estimates, methods in drawn_estimates(regression, near, request):
            yield chosen, self._model(estimates, methods)
