"""Binomial proportions as angles, `p = sin(angle)^2`.

The information of an angle is `4 n` whatever `p` is, so nothing is infinite at 0 or 100%, and the mixing weights are
those of the null hypothesis. There the likelihood has an ordinary maximum, and needs no bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._arrays import Array, gram
from ...errors import DataError
from ...estimation.simulation.permutation import exchangeable_blocks
from ...inference.estimates import Estimates, Likelihood
from ...inference.sampling import Errors, Sampler, SamplingPlan, batch_size
from ...language.links import Link

_EDGE = 1e-9
"""The distance that an angle keeps from its ends, so that a proportion keeps the direction of its gradient."""
_PERMUTATION_TRIALS_LIMIT = 1e9
"""The total of trials from which permutations are refused, since NumPy's multivariate hypergeometric takes fewer."""


@dataclass(frozen=True, eq=False)
class Proportion(Link):
    """The link from an angle to its proportion, `sin(angle)^2`."""

    noun = "proportion"
    ends = (0, 1)

    def forward(self, parameter: Array) -> tuple[Array, Array]:
        """Return `sin(angle)^2`, made exactly 0 or 1 within rounding, and its derivative `sin(2 angle)`."""
        p = np.sin(parameter) ** 2
        is_zero = p < 1e-13
        is_one = p > 1 - 1e-13
        return np.where(is_zero, 0, np.where(is_one, 1, p)), np.sin(2 * parameter)

    def inverse(self, quantity: float) -> float:
        return float(np.arcsin(np.sqrt(quantity)))

    def limits(self, parameter: float, margin: float) -> Array:
        """Return Wilson's (1927) score interval. The angle's margin is `z / sqrt(4 n)`, so `k` below is `z^2 / n`."""
        p = self.forward(np.array(parameter))[0]
        k = 4 * margin**2
        half_width = np.sqrt(k * p * (1 - p) + k**2 / 4)
        return np.asarray(np.clip((p + k / 2 + np.array([-half_width, half_width])) / (1 + k), 0, 1))


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """The binomial log-likelihood of the groups' angles, for a batch of counts."""

    events: Array
    trials: Array

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array]:
        """Return the binomial log-likelihood of the replications `which` at the angles `theta`, and its gradient."""
        events = self.events[which]
        failures = self.trials - events
        sine = np.sin(theta)
        cosine = np.cos(theta)
        log_choose = special.gammaln(self.trials + 1) - special.gammaln(events + 1) - special.gammaln(failures + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = log_choose + 2 * special.xlogy(events, sine) + 2 * special.xlogy(failures, cosine)
            of_events = np.where(events > 0, events * cosine / sine, 0)
            of_failures = np.where(failures > 0, failures * sine / cosine, 0)
        return np.nan_to_num(value.sum(axis=1), nan=-np.inf, neginf=-np.inf), 2 * (of_events - of_failures)

    def information(self, theta: Array, root: Array, which: Array) -> Array:
        information = gram(root.mT * np.sqrt(4 * self.trials))
        return np.broadcast_to(information, (len(theta), *information.shape[1:]))


@dataclass(frozen=True, eq=False)
class Counts:
    """Each group's events and trials, and the sampler that draws binomial counts like them."""

    events: Array
    trials: Array

    def estimates(self, events: Array) -> Estimates:
        """Return the angles for a batch of counts, with their covariance and likelihood."""
        angles = np.arctan2(np.sqrt(events), np.sqrt(self.trials - events))
        start = np.arcsin(np.sqrt((events + 0.5) / (self.trials + 1)))
        return Estimates(
            theta=np.clip(angles, _EDGE, np.pi / 2 - _EDGE),
            root=np.diag(1 / np.sqrt(4 * self.trials))[None],
            likelihood=Likelihood(_Likelihood(events, self.trials), start=start, has_fixed_information=True),
        )

    plan = SamplingPlan(
        "binomial counts",
        ("normal",),
        "Counts have no residuals. Leave errors out, or use errors='permutation'.",
        depends_on_null=True,
    )

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return batch_size(len(self.trials) ** 2)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        events = rng.binomial(self.trials.astype(np.int64), np.sin(theta) ** 2, (size, len(theta)))
        return [self.estimates(events.astype(float))]

    def permutations(self, jacobian: Array) -> Sampler:
        if self.trials.sum() >= _PERMUTATION_TRIALS_LIMIT:
            raise DataError("errors='permutation' takes fewer than a billion trials. Use method='auto'.")
        return _Permutations(self, exchangeable_blocks(np.eye(len(self.trials)), self.trials, jacobian))


@dataclass(frozen=True, eq=False)
class _Permutations:
    """The sampler that permutes people among groups, whose events are then multivariate hypergeometric."""

    counts: Counts
    blocks: Array

    plan = SamplingPlan("outcomes permuted among the groups that the null hypothesis makes alike", depends_on_null=True)

    def batch(self, errors: Errors, needs_likelihood: bool) -> int:
        return self.counts.batch(errors, needs_likelihood)

    def draw(self, theta: Array, size: int, errors: Errors, rng: np.random.Generator) -> list[Estimates]:
        """Deal each block's events among its groups, by the multivariate hypergeometric distribution."""
        events = np.zeros((size, len(self.blocks)))
        for block in np.unique(self.blocks):
            in_block = self.blocks == block
            trials = self.counts.trials[in_block].astype(np.int64)
            events[:, in_block] = rng.multivariate_hypergeometric(trials, int(self.counts.events[in_block].sum()), size)
        return [self.counts.estimates(events)]
