import numpy as np

import orderstat as ost
from orderstat.inference.estimates import Df, Estimates
from orderstat.planning import decisions


def test_sharing_weights_far_from_alpha_changes_no_decision(monkeypatch):
    rng = np.random.default_rng(0)
    hypothesis = ost.from_estimates(dict.fromkeys("abcd", 0.0), np.eye(4)).test("a < (b, c) < d")._findings.hypothesis
    root = np.eye(4) * np.sqrt(rng.chisquare(10, (1500, 1, 4)) / 10) * [2, 1, 1, 0.5]
    estimates = Estimates([0, 2, 1, 3.5] + 1.5 * rng.normal(size=(1500, 4)), root, Df(40.0))
    calls = []
    weights = decisions.mixing_weights
    monkeypatch.setattr(
        decisions, "mixing_weights", lambda *args, **options: calls.append(1) or weights(*args, **options)
    )

    shared = decisions.rejections(estimates, hypothesis, "fbar", False, 0.05, rng)
    few = len(calls)
    monkeypatch.setattr(decisions, "_FEWEST_WEIGHTED_SINGLY", 1500)
    np.testing.assert_array_equal(decisions.rejections(estimates, hypothesis, "fbar", False, 0.05, rng), shared)
    assert 2 * few < len(calls) - few
