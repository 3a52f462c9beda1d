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
    description: str = "{errors}"
    """Of the draws, for the report. `{errors}` stands for the kind that was chosen."""
    errors: tuple[str, ...] = tuple(_ERRORS)
    """The kinds that can be drawn."""
    refusal: str = NO_RESIDUALS
    """Why the other kinds cannot, and what to do."""
    default_draws: int = 9999
    refits: bool = True
    """Each draw has a likelihood of its own, if the fit has one."""
    depends_on_null: bool = False
    """A step's null distribution depends on the other steps, so each needs draws of its own."""
    if_many_replaced: str = ""
    """A warning, where the outcomes themselves decide which data sets can be analysed."""
    null_fitted_by: Estimates | None = None
    """The estimates with the covariance in whose metric the null is fitted, if that is not their own."""
    unfitted: Callable[[Array, int, np.random.Generator], "Unfitted"] | None = None
    """Gives the data sets that `draw` would analyse, where drawing costs far less than fitting."""

    def check(self, errors: Errors, needs_likelihood: bool) -> None:
        if _kind(errors) not in self.errors:
            raise DataError(self.refusal)
        if needs_likelihood and not self.refits:
            raise DataError(
                "Null simulation of this statistic would have to refit the model, which is not possible "
                "here. Use statistic='distance', or method='auto'."
            )

    def described(self, errors: Errors) -> str:
        return self.description.format(errors=_ERRORS[_kind(errors)])


def _kind(errors: Errors) -> str:
    return errors if isinstance(errors, str) else "function"


class Sampler(Protocol):
    """Draws new estimates from data generated under given parameters."""

    @property
    def plan(self) -> SamplingPlan: ...

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        """How many replications to draw at once."""

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Attempt `size` replications, and return those that are usable."""


class Unfitted(Protocol):
    """Simulated data sets that have not been analysed yet."""

    @property
    def fitted_at_once(self) -> int:
        """How many fit in memory together."""

    @property
    def are_suspect(self) -> Array:
        """Marks those that may well have no estimates, such as by a cell with hardly any events."""

    def first_order(self, jacobian: Array) -> Estimates:
        """For all of them, an approximation to `jacobian @ (estimates - theta)` that needs no fit."""

    def fitted(self, chosen: Array) -> tuple[Array, Estimates | None]:
        """Which of the data sets with these indices can be analysed, and their estimates."""


def fitted_in_parts(draws: Unfitted, chosen: Array) -> Iterator[tuple[Array, Estimates]]:
    """The indices of the chosen data sets that can be analysed, and their estimates."""
    for start in range(0, len(chosen), draws.fitted_at_once):
        part = chosen[start : start + draws.fitted_at_once]
        usable, estimates = draws.fitted(part)
        if estimates is not None:
            yield part[usable], estimates


def all_fitted(draws: Unfitted, size: int) -> list[Estimates]:
    return [estimates for _, estimates in fitted_in_parts(draws, np.arange(size))]


def batch_size(numbers_per_draw: float) -> int:
    """Draws per batch that keep each array near 8 MB."""
    return int(np.clip(1e6 // numbers_per_draw, 1, 8192))
