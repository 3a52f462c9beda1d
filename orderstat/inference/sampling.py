"""What a model declares about the data that it can draw, for null simulation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._arrays import Array
from ..errors import DataError
from .estimates import Estimates

ErrorDraws: TypeAlias = Callable[[np.random.Generator, int], Any]
Errors: TypeAlias = str | ErrorDraws

_ERRORS = {
    "normal": "normal errors",
    "residuals": "errors resampled from the residuals",
    "wild": "residuals with random signs",
    "function": "errors from the given function",
    "permutation": "",
}
SPARSE = (
    "Over 5% of the data sets simulated for the test, or for one of its steps, had no finite estimate, as when a cell "
    "has no events, and were replaced. So those p-values are conditional on every cell having one, and can be half or "
    "twice the unconditional ones. Merge sparse cells; or for proportions without covariates use from_counts, which "
    "keeps such tables."
)
NO_RESIDUALS = "This fit holds no residuals to draw from. Use errors='normal'."


@dataclass(frozen=True)
class SamplingPlan:
    """The kinds of errors that a sampler can draw, and what null simulation has to know about its draws."""

    description: str = "{errors}"
    """The report's words for the draws. `{errors}` stands for the kind of errors that was chosen."""
    errors: tuple[str, ...] = tuple(_ERRORS)
    """The kinds of errors that can be drawn."""
    refusal: str = NO_RESIDUALS
    """The message for a kind of errors that cannot be drawn: why not, and what to do."""
    default_draws: int = 9999
    refits: bool = True
    """Whether each draw has a likelihood of its own, if the fit has one."""
    depends_on_null: bool = False
    """Whether a step's null distribution depends on the other steps, so that each needs draws of its own."""
    if_many_replaced: str = ""
    """The warning for many replaced draws, where the outcomes themselves decide which data sets can be analysed."""
    null_fitted_by: Estimates | None = None
    """The estimates with the covariance in whose metric the null is fitted, if that is not their own."""
    unfitted: Callable[[Array, int, np.random.Generator], "Unfitted"] | None = None
    """A function that returns the data sets that `draw` would analyse, where drawing costs far less than fitting."""

    def check(self, errors: Errors, needs_likelihood: bool) -> None:
        """Raise a `DataError` unless these errors can be drawn, with a likelihood for each draw if needed."""
        if _kind(errors) not in self.errors:
            raise DataError(self.refusal)
        if needs_likelihood and not self.refits:
            raise DataError(
                "Null simulation of this statistic would have to refit the model, which is not possible "
                "here. Use statistic='distance', or method='auto'."
            )

    def described(self, errors: Errors) -> str:
        """Return the report's words for draws with these errors."""
        return self.description.format(errors=_ERRORS[_kind(errors)])


NORMAL_DRAWS = SamplingPlan(
    "estimates drawn from their normal approximation, without refitting", ("normal",), refits=False
)
"""The plan of a model that is known only by its estimates and their covariance."""
WISHART_DRAWS = SamplingPlan(
    "estimates and their covariance drawn from their normal and Wishart approximations, without refitting",
    ("normal",),
    refits=False,
)
"""The plan of such a model whose covariance is estimated as a whole."""
NO_DRAWS = SamplingPlan(errors=(), refusal="Null simulation cannot draw this fit's clusters again. Use method='auto'.")
"""The plan of such a model whose covariance has several sources, such as a mixed model."""


def _kind(errors: Errors) -> str:
    return errors if isinstance(errors, str) else "function"


class Sampler(Protocol):
    """Draws new estimates from data generated under given parameters."""

    @property
    def plan(self) -> SamplingPlan: ...

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        """Return how many replications to draw at once."""

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Attempt `size` replications, and return those that are usable."""


class Unfitted(Protocol):
    """Simulated data sets that have not been analysed yet."""

    @property
    def fitted_at_once(self) -> int:
        """The number of data sets whose fits can be held in memory together."""

    @property
    def are_suspect(self) -> Array:
        """A mask of the data sets that may well have no estimates, as by a cell with hardly any events."""

    def first_order(self, jacobian: Array) -> Estimates:
        """Return, for every data set, an approximation to `jacobian @ (estimates - theta)` that needs no fit."""

    def fitted(self, chosen: Array) -> tuple[Array, Estimates | None]:
        """Fit the data sets with these indices, and return which of them can be analysed, and their estimates."""


def fitted_in_parts(draws: Unfitted, chosen: Array) -> Iterator[tuple[Array, Estimates]]:
    """Fit the chosen data sets a few at a time, and yield the indices and estimates of those that can be analysed."""
    for start in range(0, len(chosen), draws.fitted_at_once):
        part = chosen[start : start + draws.fitted_at_once]
        usable, estimates = draws.fitted(part)
        if estimates is not None:
            yield part[usable], estimates


def all_fitted(draws: Unfitted, size: int) -> list[Estimates]:
    """Fit all `size` data sets, and return in parts the estimates of those that can be analysed."""
    return [estimates for _, estimates in fitted_in_parts(draws, np.arange(size))]


def batch_size(numbers_per_draw: float) -> int:
    """Return the number of draws per batch that keeps each array near 8 MB."""
    return int(np.clip(1e6 // numbers_per_draw, 1, 8192))
