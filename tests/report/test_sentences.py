import numpy as np
import pandas as pd
import pytest

import orderstat as ost
from orderstat.report.words.sentences import percent


@pytest.mark.parametrize(
    ("level", "text"),
    [
        (0.9995, "99.95%"), (1 - 0.9995, "0.05%"), (1 - 5e-8, "99.999995%"), (5e-8, "0.000005%"),
        (0.9, "90%"), (0.1, "10%"), (0.05 / 3, "1.67%"), (1 - 0.05 / 3, "98.33%"),
    ],
)  # fmt: skip
def test_a_level_is_never_rounded_to_certainty(level, text):
    assert percent(level) == text


def paragraph_on_means(mean_a, mean_b, hypothesis):
    y = np.repeat([mean_a, mean_b], 9) + np.tile([-1, 0, 1], 6)
    return ost.fit_linear("y ~ arm", {"arm": np.repeat(["a", "b"], 9), "y": y}).test(hypothesis).apa()


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [
        ("b > a", "greater for arm b than for arm a"),
        ("a < b", "greater for arm b than for arm a"),
        ("a > b", "greater for arm a than for arm b"),
        ("b < a", "greater for arm a than for arm b"),
    ],
)
@pytest.mark.parametrize("means", [(10, 12), (12, 10)])
def test_the_paragraph_states_the_direction_of_the_hypothesis_whatever_the_data_show(means, hypothesis, words):
    assert f"hypothesis that the mean of y is {words}." in paragraph_on_means(*means, hypothesis)


@pytest.mark.parametrize(
    ("mean_a", "mean_b", "hypothesis", "b_minus_a"),
    [(10, 12, "b > a", "2.00"), (10, 12, "a < b", "2.00"), (13, 10, "a > b", "-3.00"), (13, 10, "b < a", "-3.00")],
)
def test_a_difference_is_named_in_the_order_of_its_subtraction(mean_a, mean_b, hypothesis, b_minus_a):
    than = "greater" if mean_b > mean_a else "smaller"
    words = f"was {than} for arm b than for arm a (difference {b_minus_a}, "
    assert words in paragraph_on_means(mean_a, mean_b, hypothesis)


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [
        ("diet < drug", "for drug was greater than the rate ratio for diet (ratio 3.00, "),
        ("drug > diet", "for diet was smaller than the rate ratio for drug (ratio 0.333, "),
    ],
)
def test_a_ratio_names_its_numerator_first(hypothesis, words):
    """The mean count is 2 without treatment, 4 on the diet and 12 on the drug, and 12 / 4 = 3."""
    data = pd.DataFrame({"diet": np.repeat([0, 1, 0], 30), "drug": np.repeat([0, 0, 1], 30)})
    data["y"] = np.repeat([2, 4, 12], 30) + np.tile([-1, 0, 1], 30)
    assert words in ost.fit_regression("y ~ diet + drug", data, family="poisson").test(hypothesis).apa()
