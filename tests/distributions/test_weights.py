import numpy as np
import pytest
from scipy import integrate, linalg, stats

import orderstat as ost
from orderstat._arrays import correlation
from orderstat.distributions import exact, orthants
from orderstat.distributions.chains import Chain
from orderstat.distributions.orthants import integrated_weights
from orderstat.distributions.stars import Star
from tests.helpers import random_cov, simple_order, stirling_weights


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 12])
def test_simple_order_has_stirling_weights(size):
    weights = ost.chibar_weights(simple_order(size), method="exact")
    assert np.abs(weights.values - stirling_weights(size)).max() <= weights.error < 1e-10


def test_cutting_the_path_into_panels_changes_nothing(monkeypatch):
    monkeypatch.setattr(orthants, "_RATE_BYTES", 8 * 15 * 16 * 8)
    np.testing.assert_allclose(ost.chibar_weights(simple_order(6)).values, stirling_weights(6), atol=1e-12)


@pytest.mark.parametrize("condition", [10, 1e4, 1e6, 1e9])
@pytest.mark.parametrize("size", [4, 7])
def test_equicorrelated_top_weight_matches_a_one_dimensional_integral(size, condition):
    rho = (condition - 1) / (condition - 1 + size)
    slope = np.sqrt(rho / (1 - rho))

    def both_tails(u):  # what is left of the orthant integral after taking out a step at 0
        return stats.norm.pdf(u / slope) / slope * (stats.norm.cdf(u) ** size + stats.norm.sf(u) ** size - 1)

    expected = 0.5 + integrate.quad(both_tails, 0, 12, epsabs=1e-14, epsrel=1e-13)[0]
    weights = ost.chibar_weights(rho + (1 - rho) * np.eye(size), method="exact")
    assert abs(weights[-1] - expected) <= weights.error
    assert weights.error < (1e-10 if condition <= 1e6 else 1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_exact_and_simulated_weights_agree_on_random_covariances(seed):
    rng = np.random.default_rng(seed)
    cov, equalities = random_cov(rng, 3 + seed % 8, 10 ** rng.uniform(1, 6)), seed % 3
    exact = ost.chibar_weights(cov, n_equalities=equalities).values
    simulated = ost.chibar_weights(cov, n_equalities=equalities, method="simulated", draws=40_000, rng=seed)
    assert np.abs(exact - simulated.values).max() < 4 * simulated.error
    assert exact.min() >= 0
    np.testing.assert_allclose([exact[::2].sum(), exact[1::2].sum()], 0.5, atol=1e-10)


def test_equalities_condition_the_covariance():
    cov = random_cov(np.random.default_rng(0), 6)
    given = cov[2:, 2:] - cov[2:, :2] @ np.linalg.solve(cov[:2, :2], cov[:2, 2:])
    np.testing.assert_allclose(
        ost.chibar_weights(cov, n_equalities=2).values, ost.chibar_weights(given).values, atol=1e-12
    )


def test_independent_blocks_are_split_first():
    cov = linalg.block_diag(*[simple_order(5)] * 6)
    order = np.random.default_rng(0).permutation(30)
    expected = np.polynomial.polynomial.polypow(stirling_weights(5), 6)
    np.testing.assert_allclose(
        ost.chibar_weights(cov[np.ix_(order, order)], method="exact").values, expected, atol=1e-11
    )


def test_more_inequalities_than_rank():
    rows = np.array([[-1, 0, 1, 0], [-1, 0, 0, 1], [0, -1, 1, 0], [0, -1, 0, 1]])
    assert ost.chibar_weights(rows @ rows.T)[3] == pytest.approx(1 / 6, abs=1e-12)
    weights = ost.chibar_weights(rows @ rows.T, method="simulated", draws=30_000, rng=1)
    assert (weights.method, len(weights)) == ("simulated", 4)
    assert weights[3] == pytest.approx(1 / 6, abs=4 * weights.error)  # 4 of the 24 orders
    assert weights[0] + weights[2] == pytest.approx(0.5, abs=0.012)


def test_a_hundred_constraints_are_usable():
    weights = ost.chibar_weights(simple_order(100), draws=1000, rng=1)
    assert np.abs(weights.values - stirling_weights(100)).max() < 4 * weights.error


def test_workers_do_not_change_the_result():
    one, two = (ost.chibar_weights(simple_order(5), method="simulated", draws=30_000, rng=7, n_jobs=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict()


@pytest.mark.parametrize(("progress", "shown"), [(None, False), (False, False), (True, True)])
def test_progress_shows_outside_a_terminal_only_on_request(progress, shown, capsys):
    ost.chibar_weights(simple_order(3), method="simulated", draws=100, progress=progress)
    assert bool(capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("cov", "message"),
    [
        (random_cov(np.random.default_rng(0), 19), "limited to 18.*[Ss]imulate"),
        ([[1, -1], [-1, 1]], "all hold strictly"),
        ([[1, 2], [2, 1]], "positive semi-definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, np.nan], [np.nan, 1]], "missing"),
        (np.diag([1, 0]), "no variance"),
        (np.ones((2, 3)), "square"),
        (np.eye(1001), "1000 rows"),
    ],
)
def test_impossible_requests_are_refused(cov, message):
    with pytest.raises(ost.OrderstatError, match=message):
        ost.chibar_weights(cov, method="exact")


def of_means(rows, sizes):
    return rows / sizes @ rows.T


def table_order(height, width):
    cells = np.eye(height * width).reshape(height, width, -1)
    return np.vstack([np.diff(cells, axis=axis).reshape(-1, height * width) for axis in (0, 1)])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("kind", "rows"), [(Chain, np.diff(np.eye(10), axis=0)), (Star, np.eye(10)[1:] - np.eye(10)[0])]
)
def test_chains_and_stars_agree_with_the_general_method_in_any_row_order(kind, rows, seed):
    rng = np.random.default_rng(seed)
    corr = correlation(of_means(rng.permutation(rows), np.exp(rng.uniform(0, np.log(1000), 10))))[0]
    np.testing.assert_allclose(kind.of(corr).weights(), integrated_weights(corr), atol=1e-11)
    assert kind.of(correlation(random_cov(rng, 9))[0]) is None


def test_a_long_chain_has_its_small_weights_right_too():
    sizes = 1 + 1e-9 * np.arange(40)  # not so equal that the closed form is used
    found = ost.chibar_weights(of_means(np.diff(np.eye(40), axis=0), sizes))
    assert found.method == "exact" and found.error < 1e-9
    np.testing.assert_allclose(found.values[:25], stirling_weights(39)[:25], rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_two_triangulations_of_a_random_cone_agree(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(int(rng.integers(5, 9)), 4))
    rows[:, 0] = np.abs(rows[:, 0]) + 0.3
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    (first, error), (second, _) = (
        exact._triangulated(rows, rows @ rows.T, 10, triangulation_seed).compute() for triangulation_seed in (0, 1)
    )
    assert np.abs(first - second).max() <= error < 1e-9


@pytest.mark.parametrize(
    ("rows", "n_equalities"),
    [
        (table_order(2, 3), 0),
        (table_order(3, 3), 1),
        (np.kron(np.eye(2), table_order(2, 2)), 0),
        (np.diff(np.eye(30), axis=0), 4),
        (np.eye(24)[0] - np.eye(24)[1:], 2),
    ],
)
def test_structured_weights_agree_with_simulation(rows, n_equalities):
    cov = of_means(rows, np.random.default_rng(1).integers(2, 60, rows.shape[1]))
    found = ost.chibar_weights(cov, n_equalities=n_equalities)
    simulated = ost.chibar_weights(cov, n_equalities=n_equalities, method="simulated", draws=10_000, rng=1)
    assert found.method == "exact" and found.error < 1e-9
    np.testing.assert_allclose(found.values, simulated.values, atol=3.5 * simulated.error)


def test_a_chain_is_simulated_by_pooling_its_means():
    cov = of_means(np.diff(np.eye(120), axis=0), np.random.default_rng(1).integers(2, 60, 120))
    simulated = ost.chibar_weights(cov, method="simulated", draws=5000, rng=1)
    np.testing.assert_allclose(simulated.values, ost.chibar_weights(cov).values, atol=3.5 * simulated.error)


@pytest.mark.parametrize("rows", [table_order(5, 5), table_order(4, 4), np.array([[1, 0], [-1, 0], [1, 1.0]])])
def test_exact_weights_past_their_limits_are_refused(rows):
    with pytest.raises(ost.HypothesisError, match="limited to"):
        ost.chibar_weights(rows @ rows.T, method="exact")
