"""What weights to expect of a comparison, if nothing is going on and if the truth is as observed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._arrays import Array
from ..._batches import Seed, generator, resolve_seed
from ..._options import whole_number
from ..presentation import Result
from .evidence import Evidence

_QUANTILES = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
_BATCH = 2000
"""The number of studies that are simulated at once, which trades memory for speed."""


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Result):
    """The distribution of a comparison's weights over simulated studies.

    Attributes
    ----------
    criterion : str
    draws, seed : int
    notes : tuple of str

    Examples
    --------
    >>> import numpy as np, orderstat as ost
    >>> fit = ost.from_estimates({"a": 0.0, "b": 3.0, "c": 2.0}, np.eye(3))
    >>> table = fit.compare("a < b < c", safeguard="complement").benchmark(draws=200).table
    >>> bool(table.loc[("null", "H1"), "as_large"] < 0.5)  # so large a weight is not typical of equal means
    True
    """

    criterion: str
    draws: int
    seed: int
    notes: tuple[str, ...]
    _rows: tuple[dict[str, Any], ...]

    @property
    def table(self) -> pd.DataFrame:
        """For each `truth` (null or observed) and hypothesis: its own `weight`, and quantiles of the simulated ones.

        `as_large` is the share of studies with at least that weight, and `best` the share in which it wins.
        """
        return pd.DataFrame(list(self._rows)).set_index(["truth", "name"])

    def _data(self) -> dict[str, Any]:
        shown = {name: getattr(self, name) for name in ("criterion", "draws", "seed", "notes")}
        return {"kind": "benchmark", **shown, "table": self._rows}


def benchmark(evidence: Evidence, weights: "pd.Series[float]", criterion: str, draws: int, rng: Seed) -> Benchmark:
    """Simulate the distribution of a comparison's weights, under the null and with the truth as observed."""
    draws = whole_number("draws", draws, least=20, most=10**6)
    seed = resolve_seed(rng)
    null, is_exact = evidence.null_point()
    rows = []
    for stream, (truth, point) in enumerate({"null": null, "observed": np.zeros_like(null)}.items()):
        starts = range(0, draws, _BATCH)
        batches = [
            evidence.support(point, min(_BATCH, draws - start), generator(seed, stream, start), evidence.df)
            for start in starts
        ]
        simulated = special.softmax(np.vstack(batches), axis=1)
        for index, (name, weight) in enumerate(weights.items()):
            rows.append({"truth": truth, "name": name, "weight": weight, **_summary(simulated, index, weight)})
    null_words = (
        "every comparison is an equality" if is_exact else "the comparisons are as near to equalities as all can be"
    )
    notes = (
        f"Under 'null', {null_words}. Under 'observed', the truth equals the estimates.",
        "Estimates are drawn from their normal approximation, and the penalties stay as they are.",
    )
    return Benchmark(criterion, draws, seed, notes, tuple(rows))


def _summary(simulated: Array, index: int, weight: float) -> dict[str, float]:
    """Return quantiles of one hypothesis's simulated weights, and how often it reaches `weight` and is the best."""
    simulated_weights = simulated[:, index]
    quantiles = dict(zip(_QUANTILES, np.quantile(simulated_weights, list(_QUANTILES.values())).tolist(), strict=True))
    # A weight at its ceiling is reached, up to rounding, by every study whose estimates satisfy the hypothesis.
    is_as_large = simulated_weights >= weight * (1 - 1e-7)
    return {
        **quantiles,
        "as_large": float(np.mean(is_as_large)),
        "best": float(np.mean(simulated.argmax(axis=1) == index)),
    }
