"""Simulated studies: an ordered factor `g`, a factor `s`, a covariate `x`, and an outcome `y` of any kind."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special


@dataclass(frozen=True)
class Regime:
    rows: tuple[int, ...]
    """At each level of `g`. A study of three levels leaves out the second."""
    rise: float
    """Of the linear predictor, from each level to the next."""
    scatter: float
    """The standard deviation of the levels around that rise, which can reverse a step."""
    baseline: float = 0.0


REGIMES = {
    "mild": Regime(rows=(36, 44, 32, 40), rise=0.25, scatter=0.4),
    "steep": Regime(rows=(12, 12, 12, 12), rise=2.2, scatter=0.3),
    "sparse": Regime(rows=(14, 12, 16, 14), rise=0.4, scatter=0.6, baseline=-2.2),
    "lopsided": Regime(rows=(60, 10, 24, 4), rise=0.3, scatter=0.9),
}


@dataclass(frozen=True, eq=False)
class Study:
    """A table, and the words by which models and hypotheses refer to it."""

    data: pd.DataFrame
    levels: tuple[str, ...]
    has_interaction: bool
    term: str = "g"
    """The factor as a formula writes it."""
    sign: int = 1
    """-1 where the outcome has been turned upside down."""
    unit: float = 1.0
    """Of the estimates, for the constants in hypotheses."""
    frequencies: str | None = None

    @property
    def terms(self):
        return f"{self.term} {'*' if self.has_interaction else '+'} s + x"

    def but(self, **changes):
        return replace(self, **changes)

    def with_columns(self, **columns):
        return self.but(data=self.data.assign(**columns))


def _events_of_trials(rng, predictor, data):
    trials = rng.integers(3, 12, len(data))
    return {"n": trials, "y": rng.binomial(trials, special.expit(predictor - 0.5))}


def _times(rng, predictor, data):
    """Whole weeks, so that many are tied; a fifth are censored, and a third enter late."""
    weeks = np.ceil(rng.exponential(30 * np.exp(-predictor)))
    entry = np.floor(weeks * rng.uniform(0, 0.8, len(data))) * (rng.random(len(data)) < 1 / 3)
    return {"entry": entry, "y": weeks, "e": 1 * (rng.random(len(data)) < 0.8)}


def _effect_sizes(rng, predictor, data):
    variances = rng.uniform(0.02, 0.4, len(data))
    return {"v": variances, "y": rng.normal(predictor, np.sqrt(variances + rng.choice([0, 0.2])))}


def _pairs(rng, predictor, data):
    z = rng.normal(size=len(data))
    return {"z": z, "y": rng.normal((0.3 + predictor / 2) * z)}


def _indicators(rng, predictor, data):
    return {"y": rng.normal(predictor), **{f"z{number}": rng.normal(data.x, 0.5) for number in (1, 2, 3)}}


OUTCOMES = {
    "gaussian": lambda rng, predictor, data: {"y": rng.normal(predictor + 3)},
    "binomial": lambda rng, predictor, data: {"y": 1 * (rng.logistic(predictor - 0.5) > 0)},
    "poisson": lambda rng, predictor, data: {"y": rng.poisson(data.t * np.exp(0.5 + predictor / 1.5))},
    "negative-binomial": lambda rng, predictor, data: {"y": rng.poisson(rng.gamma(2, np.exp(0.8 + predictor / 1.5)))},
    "gamma": lambda rng, predictor, data: {"y": rng.gamma(3, np.exp(predictor / 2))},
    "ordinal": lambda rng, predictor, data: {"y": 1 + np.digitize(rng.logistic(predictor), [-1.2, 0, 1.2])},
    "trials": _events_of_trials,
    "times": _times,
    "effect sizes": _effect_sizes,
    "pairs": _pairs,
    "indicators": _indicators,
}
"""By the name of a response family, or of another kind of outcome: the columns that it needs."""


def draw(outcome, layout, regime, rng):
    """Rows are `independent`, or belong to `units` with two rows at each level, or to `people` with one."""
    chosen = REGIMES[regime]
    sizes = np.array(chosen.rows) if rng.random() < 0.5 else np.delete(chosen.rows, 1)
    if outcome == "indicators":  # in smaller cells a latent model's likelihood is unbounded
        sizes += 50
    levels = tuple(f"d{number + 1}" for number in range(len(sizes)))
    if layout == "independent":
        level = np.repeat(np.arange(len(sizes)), sizes)
        unit = np.arange(len(level)) % 35
        sex = np.arange(len(level)) % 2
        of_units = np.zeros(35)
    else:
        of_units = rng.normal(0, 0.8, 12)
        within = np.repeat(np.arange(len(sizes)), 2 if layout == "units" else 1)
        level = np.tile(within, 12)
        unit = np.repeat(np.arange(12), len(within))
        sex = 1 * (unit < (3 if regime == "lopsided" else 6))
    data = pd.DataFrame(
        {
            "g": np.array(levels)[level],
            "s": np.array(["f", "m"])[sex],
            "x": rng.normal(size=len(level)).round(2),
            "id": [f"p{number}" for number in unit],
            "w": rng.uniform(0.5, 2, len(level)),
            "t": rng.uniform(1, 3, len(level)).round(2),
        }
    )
    means = chosen.rise * (np.arange(len(sizes)) - (len(sizes) - 1) / 2) + rng.normal(0, chosen.scatter, len(sizes))
    predictor = chosen.baseline + means[level] + 0.3 * data.x.to_numpy() + 0.3 * sex + of_units[unit]
    columns = OUTCOMES[outcome](rng, predictor, data)
    return Study(data.assign(**columns), levels, has_interaction=bool(rng.random() < 0.5))
