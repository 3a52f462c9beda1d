import numpy as np
import pytest
from scipy import integrate, stats

from orderstat.distributions.reference import PerlmanReference


@pytest.mark.parametrize(("contrasts", "groups", "df"), [(3, 4, 10), (2, 3, 9), (4, 2, 20)])
def test_with_every_row_violated_type_b_is_lawley_and_hotellings_trace(contrasts, groups, df):
    rng = np.random.default_rng(0)
    errors = stats.wishart.rvs(df, np.eye(contrasts) / df, 200_000, random_state=rng)
    effects = rng.normal(size=(200_000, contrasts, groups))
    critical = np.quantile((effects * np.linalg.solve(errors, effects)).sum(axis=(1, 2)), 0.95)
    rank = contrasts * groups
    reference = PerlmanReference(df * (rank + 1) / (contrasts + 1), rank, 0, df)

    def tail(statistic):
        return reference.violation_tails(statistic, np.array([rank])).item()

    assert integrate.quad(tail, 0, np.inf)[0] == pytest.approx(rank * df / (df - contrasts - 1))
    assert 0.045 < tail(critical) < 0.055  # two moments fix the tail only so far
    assert reference.violation_tails(4.0, np.array([1])).item() == pytest.approx(stats.f.sf(4, 1, df))
