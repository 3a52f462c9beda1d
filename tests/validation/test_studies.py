"""Small, seeded versions of the validation studies. Rates are percentages."""

import numpy as np
import pytest

from orderstat.errors import quietly
from tests.helpers import within
from tests.validation import broken_assumptions, claims, designs, hard_cases, studies


def test_mismatched_weights_give_mayer_and_thoemmes_error_rates():
    np.testing.assert_allclose(studies.two_by_two(20_000), [[5, 2], [9, 5]], atol=0.6)


def test_the_pattern_of_their_five_simulations():
    table = studies.five_simulations(2500)
    fixed = table["fixed weights"].groupby(level="population", sort=False).mean()
    assert fixed.filter(like="1:").tolist() == pytest.approx([5, 12, 21, 30], abs=3)
    assert all(np.ptp(fixed.filter(like=number)) < 3 for number in ("2:", "3:"))
    assert fixed.filter(like="5:").min() > 8
    stochastic = table["stochastic weights"].droplevel("n")
    assert stochastic.pop("4: X split 20%, sd 8 and 12") < 2
    assert all(within(rate / 100, 0.05, 2500) for rate in stochastic)
    assert table["stochastic, ML by cell"].filter(like="4:").between(3.5, 7).all()


def test_centring_on_the_sample_mean_gives_table_2_1():
    last = studies.centring(3000).iloc[-1]
    assert within(last["sample mean, fixed"] / 100, 0.47, 750)  # theirs has 1,000 replications
    assert within(last["stochastic mean, LR"] / 100, 0.05, 3000)


def test_satorra_saris_gives_the_dissertations_values():
    table = studies.satorra_saris()
    np.testing.assert_allclose(table.orderstat, table.published, rtol=0.005)


def test_stochastic_weights_remove_the_bias_of_table_4_2():
    row = studies.standard_error_bias(300, cases=[(5, 10)]).iloc[0]
    assert row["fixed weights"] == pytest.approx(-15, abs=10)
    assert row["stochastic weights"] == pytest.approx(0, abs=10)
    assert row["stochastic weights"] - row["fixed weights"] > 10


@pytest.mark.parametrize("target", ["type_a", "type_b"])
def test_the_default_holds_its_level_from_thirty_observations_on(target):
    table = studies.level(10_000, {"default": {}, "fixed": {"group_weights": "fixed"}}, kinds=["normal"], target=target)
    assert table["default"].between(4, 6).all()
    assert not table["fixed"].between(0, 6).any()


def test_cell_variances_hold_the_level_with_cells_of_20_and_80():
    table = studies.unequal_variances(10_000)
    assert table["by_cell"].between(4.3, 5.7).all()
    assert table["pooled"].iloc[0] > 12 > 1 > table["pooled"].iloc[1]


def test_intervals_of_effect_sizes_cover():
    assert studies.effect_size_coverage(4000).stack().between(93.5, 96.5).all()


# The wild bootstrap with an interaction takes a minute, and is left to `make validate`.
@pytest.mark.parametrize("name", [name for name in hard_cases.CASES if name != "the same with that interaction"])
def test_the_default_holds_its_level_in_hard_cases_or_warns(name):
    case = hard_cases.CASES[name]
    if case.warns:
        found = hard_cases.rates(case, 40)
        assert found["refused"] < 4 and found["warned"] > 80
    else:
        assert hard_cases.rules_out(case, 0.10)


@pytest.mark.parametrize("name", ["all equal", "partly true, two ties", "the last step reversed"])
def test_shown_comparisons_seldom_include_a_false_one(name):
    with quietly():
        found = claims.rates(name, 300)
    assert max(found["shown"], found["reversed"]) <= 100 * (0.05 + 2.5 * np.sqrt(0.05 * 0.95 / 300))


@pytest.mark.parametrize("name", designs.CASES)
def test_each_design_holds_its_level(name):
    """Proportions err up to 6.3% of the time, which takes too long to tell from 10%."""
    case = designs.CASES[name]
    is_proportions = getattr(case.study, "func", None) is designs.proportions
    assert hard_cases.rules_out(case, 0.12 if is_proportions else 0.10)


@pytest.mark.parametrize(("rate", "least", "most"), [(0.05, 19, 20), (0.10, 0, 6), (0.15, 0, 1)])
def test_the_check_of_a_level_tells_five_percent_from_ten(rate, least, most):
    rng = np.random.default_rng(0)
    case = hard_cases.Case(lambda _: {"A": rng.random() < rate})
    assert least <= sum(hard_cases.rules_out(case, 0.10, most=500) for _ in range(20)) <= most


@pytest.mark.parametrize("name", ["errors that grow with a skewed covariate", "dropout at random, 100 people"])
def test_few_false_claims_come_without_a_warning(name):
    false, unwarned, _ = broken_assumptions.rates(broken_assumptions.HARD[name], 150)
    assert unwarned <= 0.065 and false > 0.1


def test_clean_data_seldom_warn():
    assert broken_assumptions.rate_of_warnings(broken_assumptions.CLEAN["a slope, N = 40"], 200) <= 0.05
