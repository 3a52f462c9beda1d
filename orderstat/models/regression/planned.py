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
        coordinates, response = self.coordinates, self.outcome.response
        rank = coordinates.rank
        coefficients, missed = self._nearest(predictor, weights)
        x = coordinates.x
        if coordinates.is_centred:  # thresholds move together as an intercept would
            x = np.column_stack([x, np.ones(len(x))])
        if information is None:
            information = (x.T * weights) @ x
        root_of_rows = inverse_roots(copies * information[None])[0, :rank]
        residual_df = copies * len(x) - rank

        hidden = response.ancillary_names() if isinstance(response, Fittable) else []
        embedding = np.eye(rank + len(hidden), rank)
        root = embedding @ square_root(gram(root_of_rows))
        df = Df(residual_df if self._has_dispersion else np.inf)
        near_zero = np.zeros((0, len(root), len(root)))
        if self.effects:
            errors = expected_errors(self.effects, covariances, x, weights, has_dispersion=self._has_dispersion)
            taken = embedding @ np.eye(rank, x.shape[1])
            root = embedding @ square_root(errors.cov[:rank, :rank] / copies)
            # The covariance falls with the number of units, and the variances' errors with its root.
            changes, near_zero = (taken @ part @ taken.T / copies**1.5 for part in (errors.changes, errors.near_zero))
            df = MixedDf(np.inf if isinstance(response, Fittable) else residual_df, model_root=root, changes=changes)

        model = self._model(Estimates((embedding @ coefficients)[None], root[None], df), self._methods, copies)
        forward = np.eye(len(coordinates.to_formula) + len(hidden), len(coordinates.to_formula))
        forward = forward @ coordinates.to_formula @ embedding.T
        misfit = float(np.mean(missed**2))
        return ExpectedFit(
            model,
            misfit,
            forward @ near_zero @ forward.T,
            forward @ embedding @ root_of_rows,
            coordinates.x @ root_of_rows,
        )

    @property
    def _methods(self) -> Methods:
        pools_by_precision = not (self.effects or self.request.has_effects_defaults)
        return Methods(
            no_likelihood="its estimates are drawn without their data", pools_by_precision=pools_by_precision
        )

    def _model(self, estimates: Estimates, methods: Methods, copies: float = 1) -> Model:
        """Return the model that has these estimates of the coordinates, in the formula's names."""
        coordinates, response = self.coordinates, self.outcome.response
        formula = coordinates.data.evaluated.formula
        hidden = response.ancillary_names() if isinstance(response, Fittable) else []
        description = Description(formula.text, round(copies * self.outcome.nobs))
        model = Model(coordinates.vocabulary(hidden), estimates, description, methods)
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
