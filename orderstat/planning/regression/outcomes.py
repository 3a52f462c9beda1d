"""How a planned outcome is distributed, given its linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special
from scipy.stats import rankdata

from ..._arrays import Array, as_divisor
from ..._options import joined
from ...errors import DataError
from ...estimation.responses.amounts import Gamma
from ...estimation.responses.base import Fittable, Normal, Response, bounded_exp
from ...estimation.responses.binomial import Binomial
from ...estimation.responses.counts import NegativeBinomial, Poisson
from ...estimation.responses.ordinal import Ordinal
from ...estimation.responses.survival import Survival
from ...language.ranges import LINKS

_INTERVALS = 60
"""The intervals of time over which a Cox model's information is summed. More are more exact, but take more memory."""
_LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
"""The variance of the latent error that each link implies: logistic, normal, and extreme-value."""


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """The distribution of an outcome, given its linear predictor.

    A drawn outcome is a list of columns, each `(studies, rows)`. Only a time to an event has two.
    """

    link: str

    limits: ClassVar[tuple[float, float]] = (0, np.inf)
    """The bounds between which an expected value lies."""

    @property
    @abstractmethod
    def noun(self) -> str:
        """What the expected value is, such as "probability"."""

    @property
    @abstractmethod
    def in_words(self) -> str:
        """The distribution as a paragraph names it, such as "Poisson counts"."""

    @abstractmethod
    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        """Draw the outcomes of `size` studies whose rows have these predictors and numbers of trials."""

    @abstractmethod
    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        """Return drawn outcomes in the form that their family's fit takes."""

    @abstractmethod
    def variances(self, predictor: Array, trials: Array) -> Array:
        """Return each row's residual variance on the scale of the predictor: one over its working weight."""

    def predictor(self, name: str, expected: Array) -> Array:
        """Return the linear predictor that gives these expected values of the outcome `name`."""
        low, high = self.limits
        if (wrong := expected[~((low < expected) & (expected < high))]).size:
            rule = "lies between 0 and 1 (write 30% as 0.3)" if high == 1 else "is positive"
            raise DataError(f"expected gives {name} a {self.noun} of {wrong[0]:g}, but a {self.noun} {rule}.")
        return self._linked(expected)

    def _linked(self, expected: Array) -> Array:
        """Apply the link to expected values, without checking their range."""
        return expected if self.link == "identity" else np.asarray(LINKS[f"{self.link} link"].link(expected))

    def expected(self, predictor: Array) -> Array:
        """Return the expected values at these linear predictors."""
        return predictor if self.link == "identity" else np.asarray(LINKS[f"{self.link} link"].inverse(predictor)[0])

    def room(self, predictor: Array) -> Array | float:
        """Return how far each predictor may move before it gives no valid mean."""
        return np.inf

    def information(self, x: Array, predictor: Array, strata: Array | None) -> Array | None:
        """Return the expected information of coefficients and thresholds, or `None` if working weights give it."""
        return None

    def in_table(self, drawn: Array) -> Array:
        """Return a drawn column as a data set holds it."""
        return drawn.astype(np.int64)

    def residual_variance(self, predictor: Array) -> float:
        """Return one observation's variance on the predictor's scale, as an intraclass correlation takes it."""
        return _LATENT_VARIANCES.get(self.link) or float(self.variances(predictor, np.ones(len(predictor))).mean())


@dataclass(frozen=True, eq=False)
class Measurements(Distribution):
    """Normal outcomes. The link is the log if the formula's outcome is a logarithm."""

    sd: float

    @property
    def noun(self) -> str:
        return "geometric mean" if self.link == "log" else "mean"

    @property
    def in_words(self) -> str:
        scale = " on the log scale" if self.link == "log" else ""
        return f"normal errors{scale} with a residual standard deviation of {self.sd:.4g}"

    def predictor(self, name: str, expected: Array) -> Array:
        return super().predictor(name, expected) if self.link == "log" else expected

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        return [predictor + self.sd * rng.standard_normal((size, len(predictor)))]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        return Normal(drawn[0], "identity")

    def variances(self, predictor: Array, trials: Array) -> Array:
        return np.full(len(predictor), self.sd**2)

    def in_table(self, drawn: Array) -> Array:
        return self.expected(drawn)


@dataclass(frozen=True, eq=False)
class Events(Distribution):
    """Binomial outcomes; or with a `dispersion` above 1, beta-binomial ones that vary that many times as much."""

    dispersion: float = 1.0
    limits = (0, 1)
    noun = "probability"

    @property
    def in_words(self) -> str:
        return "binomial outcomes" + _overdispersion(self.dispersion)

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        """Return binomial counts; with overdispersion, of chances that are drawn from a beta distribution."""
        chance = np.broadcast_to(np.clip(self.expected(predictor), 1e-300, 1 - 1e-16), (size, len(predictor)))
        if self.dispersion > 1:
            correlation = np.minimum((self.dispersion - 1) / np.maximum(trials - 1, 1), 0.99)
            chance = rng.beta(chance * (1 / correlation - 1), (1 - chance) * (1 / correlation - 1))
        events = rng.random(chance.shape) < chance if trials.max() == 1 else rng.binomial(trials.astype(int), chance)
        return [events.astype(float)]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Fittable:
        return Binomial(drawn[0], self.link, trials)

    def variances(self, predictor: Array, trials: Array) -> Array:
        weights = self.response([np.zeros(1)], trials).working(predictor, np.zeros(0))[1]
        return np.asarray(self.dispersion / np.maximum(weights, 1e-300))

    def room(self, predictor: Array) -> Array | float:
        return -predictor if self.link == "log" else np.inf


@dataclass(frozen=True, eq=False)
class Counts(Distribution):
    """Poisson counts; or with a `dispersion` above 1, negative binomial ones that vary that many times as much."""

    dispersion: float = 1.0
    noun = "rate"

    @property
    def in_words(self) -> str:
        return "Poisson counts" + _overdispersion(self.dispersion)

    def _excess(self, mean: Array) -> Array:
        """Return the ratio of the variance to the mean, less 1."""
        return np.full(len(mean), self.dispersion - 1)

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        """Return Poisson counts; with overdispersion, of means that are drawn from a gamma distribution."""
        mean = np.minimum(bounded_exp(predictor), 1e15)
        shape = (size, len(mean))
        if (excess := self._excess(mean)).any():
            mean = rng.gamma(mean / excess, excess, shape)
        return [rng.poisson(mean, shape).astype(float)]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        return Poisson(drawn[0], self.link)

    def variances(self, predictor: Array, trials: Array) -> Array:
        mean = bounded_exp(predictor)
        return np.asarray((1 + self._excess(mean)) / mean)


def _overdispersion(dispersion: float) -> str:
    return f", overdispersed by a factor of {dispersion:.4g}" if dispersion > 1 else ""


@dataclass(frozen=True, eq=False)
class DispersedCounts(Counts):
    """Negative binomial counts, with the variance `mean + dispersion * mean^2`."""

    @property
    def in_words(self) -> str:
        return f"negative binomial counts with a variance of mean + {self.dispersion:.4g} * mean^2"

    def _excess(self, mean: Array) -> Array:
        return self.dispersion * mean

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        return NegativeBinomial(drawn[0], self.link)


@dataclass(frozen=True, eq=False)
class Amounts(Distribution):
    """Gamma outcomes, with the variance `dispersion * mean^2`."""

    dispersion: float
    noun = "mean"

    @property
    def in_words(self) -> str:
        return f"gamma outcomes with a coefficient of variation of {np.sqrt(self.dispersion):.4g}"

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        valid = np.maximum(predictor, 1e-3 * predictor.mean()) if self.link == "inverse" else predictor
        log_shape = -np.log([[self.dispersion]])
        return [Gamma(np.ones(1), self.link).draw(valid[None], log_shape, size, rng).y]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        return Gamma(drawn[0], self.link)

    def variances(self, predictor: Array, trials: Array) -> Array:
        return self.dispersion * (predictor**2 if self.link == "inverse" else np.ones(len(predictor)))

    def room(self, predictor: Array) -> Array | float:
        return predictor if self.link == "inverse" else np.inf

    def in_table(self, drawn: Array) -> Array:
        return drawn


@dataclass(frozen=True, eq=False)
class Ratings(Distribution):
    """Ordered categories 1, 2, and so on, from a cumulative link model. An expected value is the predictor."""

    thresholds: Array
    limits = (-np.inf, np.inf)

    @property
    def noun(self) -> str:
        return "log odds ratio" if self.link == "logit" else "shift on the probit scale"

    @property
    def in_words(self) -> str:
        shares = np.diff([0, *super().expected(self.thresholds), 1])
        return f"ordered categories with shares of {joined(f'{share:.3g}' for share in shares)} at a {self.noun} of 0"

    def _linked(self, expected: Array) -> Array:
        return expected

    def expected(self, predictor: Array) -> Array:
        return predictor

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        latent = predictor + super()._linked(rng.random((size, len(predictor))))
        return [np.searchsorted(self.thresholds, latent) + 1]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        return Ordinal(drawn[0] - 1, self.link, len(self.thresholds)).renumbered()

    def variances(self, predictor: Array, trials: Array) -> Array:
        """Return one over each row's working weight, which is the same whatever category the row is in."""
        count = len(self.thresholds)
        in_last_category = Ordinal(np.full((1, len(predictor)), count), self.link, count)
        return np.asarray(
            1 / np.maximum(in_last_category.working(predictor[None], self.thresholds[None])[1][0], 1e-300)
        )

    def information(self, x: Array, predictor: Array, strata: Array | None) -> Array:
        """Return the expected information: that of each row in each category, weighted by the category's chance."""
        count = len(self.thresholds) + 1
        in_each_category = Ordinal(np.repeat(np.arange(count), len(x))[None], self.link, count - 1)
        at = np.tile(predictor, count)[None], self.thresholds[None]
        chances = np.exp(np.nan_to_num(in_each_category.rows(*at).loglik[0], nan=-np.inf))
        return np.asarray(in_each_category.information(np.tile(x, (count, 1)), *at, chances)[0])


@dataclass(frozen=True, eq=False)
class Times(Distribution):
    """Exponential times to an event. The predictor is the log hazard, and an expected value is the median."""

    follow_up: float
    dropout: float
    """The share who would be lost by the end of follow-up, if no event came first."""
    noun = "median"

    @property
    def in_words(self) -> str:
        if np.isinf(self.follow_up):
            return "exponential times, none of them censored"
        lost = f", by when {100 * self.dropout:.3g}% would drop out" if self.dropout else ""
        return f"exponential times, censored at {self.follow_up:.4g}{lost}"

    @property
    def _hazard_of_dropout(self) -> float:
        return float(-np.log1p(-self.dropout) / self.follow_up)

    def _linked(self, expected: Array) -> Array:
        return np.asarray(np.log(np.log(2) / expected))

    def expected(self, predictor: Array) -> Array:
        return np.asarray(np.log(2) / bounded_exp(predictor))

    def draw(self, predictor: Array, trials: Array, size: int, rng: np.random.Generator) -> list[Array]:
        """Return exponential survival times, censored by dropout and the end of follow-up, and which are events."""
        event = rng.standard_exponential((size, len(predictor))) / bounded_exp(predictor)
        censoring = np.full(event.shape, self.follow_up)
        if self.dropout:
            censoring = np.minimum(censoring, rng.standard_exponential(event.shape) / self._hazard_of_dropout)
        return [np.minimum(event, censoring), (event <= censoring).astype(np.int64)]

    def response(self, drawn: list[Array], trials: Array, strata: Array | None = None) -> Response:
        """Return the times as their ranks, which is all that Cox's partial likelihood uses of them."""
        ranks = rankdata(drawn[0], "dense", axis=1).astype(np.int64)
        per_stratum = ranks.shape[1] + 1
        origin = np.zeros(ranks.shape[1], dtype=np.int64) if strata is None else strata * per_stratum
        return Survival(origin + ranks, self.link, origin, drawn[1] == 1, per_stratum)

    def variances(self, predictor: Array, trials: Array) -> Array:
        """Return one over each row's chance of an observed event, which is its working weight."""
        hazard = bounded_exp(predictor)
        hazard_of_exit = hazard + self._hazard_of_dropout
        return np.asarray(hazard_of_exit / hazard / -special.expm1(-hazard_of_exit * self.follow_up))

    def information(self, x: Array, predictor: Array, strata: Array | None) -> Array:
        """Return the expected information of Cox's partial likelihood.

        It is a sum over short intervals: the expected events, times the covariance of `x` among those who would have
        them.
        """
        hazard = bounded_exp(predictor)
        hazard_of_exit = hazard + self._hazard_of_dropout
        end = min(self.follow_up, 20 / hazard_of_exit.min())
        times = np.append(0, np.geomspace(min(end / 2, 0.02 / hazard_of_exit.max()), end, _INTERVALS))
        survivors = np.exp(-np.outer(times[:-1], hazard_of_exit))
        events = hazard / hazard_of_exit * survivors * -np.expm1(-np.outer(np.diff(times), hazard_of_exit))
        information = (x.T * events.sum(axis=0)) @ x
        for rows in [slice(None)] if strata is None else (strata == stratum for stratum in np.unique(strata)):
            totals = events[:, rows] @ x[rows]
            information -= (totals.T / as_divisor(events[:, rows].sum(axis=1))) @ totals
        return np.asarray(information)

    def in_table(self, drawn: Array) -> Array:
        return drawn
