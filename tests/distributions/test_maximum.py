import numpy as np
import pytest
from scipy import stats

from orderstat.distributions.maximum import max_t


def scipy_tail(rows, threshold, df):
    corr = np.corrcoef(np.hstack([rows, -rows]))
    return 1 - stats.multivariate_t(shape=corr, df=df).cdf(
        np.full(len(rows), threshold), maxpts=200_000, random_state=0
    )


@pytest.mark.parametrize("seed", range(4))
def test_random_rows_agree_with_scipys_multivariate_t(seed):
    rng = np.random.default_rng(seed)
    rows, statistics, df = rng.normal(size=(3 + seed, 8)), np.sort(rng.normal(1, 1.5, 3 + seed)), [4, 30][seed % 2]
    found = max_t(rows, statistics, df)
    nested = [stats.t.sf(statistics[0], df)] + [scipy_tail(rows[: i + 1], t, df) for i, t in enumerate(statistics) if i]
    np.testing.assert_allclose(found.single_step, [scipy_tail(rows, t, df) for t in statistics], atol=1e-3)
    np.testing.assert_allclose(found.step_down, np.maximum.accumulate(nested[::-1])[::-1], atol=1e-3)
    assert scipy_tail(rows, found.critical(0.05), df) == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize(("groups", "df"), [(3, 10), (8, np.inf)])
def test_all_differences_give_the_studentized_range(groups, df):
    identity = np.eye(groups)
    rows = np.array([identity[i] - identity[j] for i in range(groups) for j in range(groups) if i != j])
    statistics = np.linspace(0.5, 4, len(rows))
    found = max_t(rows, statistics, df)
    np.testing.assert_allclose(
        found.single_step[::5], stats.studentized_range.sf(np.sqrt(2) * statistics[::5], groups, df), atol=1e-3
    )


def test_independent_rows_give_sidak_and_the_far_tail_bonferroni():
    statistics = np.array([-1, 0, 0.5, 1, 2, 2.5, 3, 9])
    found = max_t(np.eye(8), statistics, np.inf)
    np.testing.assert_allclose(found.single_step, 1 - stats.norm.cdf(statistics) ** 8, atol=1e-3)
    assert found.single_step[-1] == pytest.approx(8 * stats.norm.sf(9), rel=1e-9, abs=0)
    assert (found.single_step == max_t(np.eye(8), statistics, np.inf).single_step).all()
