"""A shape of a curve, beside the same shape of a factor."""

import numpy as np
import pandas as pd

import orderstat as ost
from tests.benchmarks.timing import alternating, row


def curves(rows=100_000):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=rows), rng.normal(size=rows)
    data = pd.DataFrame({"x": x, "z": z, "level": (5 * x).astype(int), "y": x + z + rng.normal(size=rows)})

    def fit(term):
        return ost.fit_linear(f"y ~ {term} + z", data)

    ours, theirs = alternating(
        lambda: fit("smooth(x)").test("increasing(x)"), lambda: fit("C(level)").test("increasing(level)"), 3
    )
    row(f"`smooth(x)`, {rows:,} rows: fit and test", ours, "a factor of five levels", theirs, 0.5)
