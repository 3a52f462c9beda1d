import numpy as np
import pytest
from scipy.linalg import sqrtm

from orderstat._arrays import gram, lower_inverse, pseudo_inverse, square_root


@pytest.mark.parametrize("count", [3, 100])
def test_triangular_inverses_undo_their_matrices(count):
    lower = np.linalg.cholesky(gram(np.random.default_rng(0).normal(size=(count, 9, 12))))
    np.testing.assert_allclose(lower_inverse(lower) @ lower, np.tile(np.eye(9), (count, 1, 1)), atol=1e-12)


@pytest.mark.parametrize("flaw", ["none", "constant", "copy"])
def test_many_generalised_inverses_are_those_of_each_alone(flaw):
    roots = np.random.default_rng(1).normal(size=(50, 2, 4, 8)) * np.array([1e-6, 1, 1, 1e6])[:, None]
    if flaw != "none":
        roots[::7, 0, 1] = 0 if flaw == "constant" else roots[::7, 0, 2]
    each = [pseudo_inverse(cov) for cov in gram(roots)]
    np.testing.assert_allclose(pseudo_inverse(gram(roots)), each, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("size", [3, 4, 9])
def test_the_root_of_equal_correlations_does_not_depend_on_rounding(size):
    """Or a seed would give other draws on another processor."""
    cov = (1 + np.eye(size)) / 2
    noise = 1e-15 * np.random.default_rng(0).normal(size=(5, size, size))
    for root in square_root(cov + noise + noise.mT):
        np.testing.assert_allclose(root, sqrtm(cov), atol=1e-12)
