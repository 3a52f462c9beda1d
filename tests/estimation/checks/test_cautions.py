"""The same data get the same warning through every door."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import orderstat as ost


def through_both_doors(events, trials):
    rows = [(group, int(row < events[group])) for group in trials for row in range(trials[group])]
    data = pd.DataFrame(rows, columns=["g", "y"])
    return [
        (lambda: ost.from_counts(events, trials), "b > a"),
        (lambda: ost.fit_effects(data, outcome="y", treatment="g", family="binomial"), "AE10 > 0"),
    ]


def test_counts_and_rows_agree_on_few_expected_events():
    for fit, _ in through_both_doors({"a": 2, "b": 7}, {"a": 20, "b": 80}):
        with pytest.warns(ost.OrderstatWarning, match="only 1.8 events"):
            assert "only 1.8 events" in " ".join(fit().to_dict()["model"]["assumptions"])
    for fit, _ in through_both_doors({"a": 2, "b": 9}, {"a": 20, "b": 80}):
        assert "events" not in " ".join(fit().to_dict()["model"]["assumptions"])


@pytest.mark.parametrize(("events", "trials"), [((4, 12), (40, 40)), ((8, 30), (40, 80))])
def test_counts_and_rows_agree_on_when_wald_is_unsafe(events, trials):
    for fit, hypothesis in through_both_doors(*(dict(zip("ab", counts, strict=True)) for counts in (events, trials))):
        assert not any("Wald test" in note for note in fit().test(hypothesis).notes)
        with pytest.warns(ost.OrderstatWarning, match=f"only {events[0]} event"):
            fit().test(hypothesis, statistic="wald")


def test_few_clusters_are_fewer_than_thirty_for_every_model(data):
    fits = [
        lambda frame: ost.fit_linear("y ~ z", frame, cluster="site", variance="HC1"),
        lambda frame: ost.fit_effects(frame, outcome="y", treatment="x", cluster="site", variance="HC1"),
        lambda frame: ost.from_model(smf.ols("y ~ z", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.site})),
    ]
    for fit in fits:
        assert "only" not in repr(fit(data.assign(site=np.arange(240) % 30)))
        with pytest.warns(ost.OrderstatWarning, match="only 29 clusters"):
            fit(data.assign(site=np.arange(240) % 29))


@pytest.mark.parametrize(("events", "trials"), [((10, 20), (40, 80)), ((6, 9), (20, 30)), ((7, 21), (30, 90))])
def test_tied_proportions_have_a_p_value_of_1_whatever_the_rounding(events, trials):
    for fit, hypothesis in through_both_doors(*(dict(zip("ab", counts, strict=True)) for counts in (events, trials))):
        result = fit().test(hypothesis)
        assert result.type_a.pvalue == result.type_b.pvalue == 1
