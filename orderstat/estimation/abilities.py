"""What a way of estimating can do. A plan is checked against it without data, and the fit is then built from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._arrays import Array
from ..errors import DataError
from ..inference.model import Methods, Simulation
from ..inference.sampling import NORMAL_DRAWS, WISHART_DRAWS, Sampler, SamplingPlan
from ..inference.testing.computing.options import Options
from ..inference.testing.computing.statistics import LIKELIHOOD_STATISTICS


@dataclass(frozen=True)
class Abilities:
    """What a fit will be able to do, as far as its options say. What only the data can decide counts as possible.

    Each way of estimating declares this once, beside the function that builds its model.
    """

    sampling: SamplingPlan | None = NORMAL_DRAWS
    """The plan of the fit's sampler, or `None` if it has no sampler."""
    no_likelihood: str | None = None
    """Why the fit has no likelihood, or `None` if it has one."""
    can_permute: bool = False
    has_df: bool = True
    has_nobs: bool = True

    @property
    def has_likelihood(self) -> bool:
        return self.no_likelihood is None

    @property
    def errors(self) -> tuple[str, ...]:
        """The values of `errors` that null simulation takes, other than a function."""
        drawn = () if self.sampling is None else self.sampling.errors
        named = tuple(kind for kind in drawn if kind not in ("function", "permutation"))
        return (*named, "permutation") if self.can_permute else named

    def methods(self, **fields: Any) -> Methods:
        """Return the fit's `Methods` with these fields, and with the reason if it has no likelihood."""
        methods = Methods(**fields)
        return methods if self.no_likelihood is None else replace(methods, no_likelihood=self.no_likelihood)

    def simulation(self, sampler: Sampler, permutations: Callable[[Array], Sampler] | None = None) -> Simulation:
        """Return the fit's `Simulation`, with this sampler and these permutations as far as they are valid."""
        return Simulation(None if self.sampling is None else sampler, permutations if self.can_permute else None)

    def pooled(self) -> "Abilities":
        """Return the abilities that are left after such fits are pooled over imputations."""
        return replace(POOLED, has_nobs=self.has_nobs)

    def check_test(self, options: Options) -> None:
        """Refuse a statistic, or errors of null simulation, that the fit will not be able to give."""
        statistic = options.statistic
        if statistic == "fbar" and not self.has_df:
            raise DataError("statistic='fbar' needs degrees of freedom, and this model has none. Use 'wald'.")
        if statistic in LIKELIHOOD_STATISTICS and not self.has_likelihood:
            raise DataError(f"statistic={statistic!r} needs a likelihood, but {self.no_likelihood}. Use the default.")
        if options.simulates_null and options.errors not in self.errors:
            fix = f"Use errors={' or '.join(map(repr, self.errors))}" if self.errors else "Leave method and errors out"
            raise DataError(f"null simulation of this model cannot draw errors={options.errors!r}. {fix}.")

    def check_criterion(self, criterion: str) -> None:
        """Refuse a criterion for comparing hypotheses that the fit will not be able to give."""
        if criterion in ("goric", "goricc") and not self.has_likelihood:
            raise DataError(f"criterion={criterion!r} needs a likelihood, but {self.no_likelihood}. Use 'gorica'.")
        if criterion == "bf" and not self.has_nobs:
            raise DataError("criterion='bf' needs the sample size. Give nobs.")


POOLED = Abilities(WISHART_DRAWS, "estimates pooled over imputations do not come from one")
"""The abilities of fits that are pooled by Rubin's rules. The variance between imputations always has df."""
