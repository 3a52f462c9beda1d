"""A plan's correction for the number of its tests.

The main tests form one family, and the type C tests another. Type B is left alone: correcting it would make a
hypothesis harder to contradict the more are tested.
"""

from typing import Any, TypeAlias

from ...distributions.multiplicity import holm
from ...inference.testing.results import TestResult, verdict
from ...report.claims import has_two_claims, with_statuses

Tests: TypeAlias = list[dict[str, Any]]


def by_holm(tests: Tests, results: list[TestResult]) -> None:
    """Add Holm's step-down adjusted p-values to the tests.

    The comparisons within the hypotheses share the level equally, as in Bonferroni's correction.
    """
    main = [(test, test["main"]) for test in tests if test["main"] != "type_b"]
    for family in (main, [(test, "type_c") for test in tests if test["type_c"]]):
        for (test, part), value in zip(family, holm([test[part]["pvalue"] for test, part in family]), strict=True):
            adjusted = test.setdefault("adjusted", {})
            adjusted[part] = max(value, adjusted.get(part, 0))
    for test, result in zip(tests, results, strict=True):
        _judge_again(test, result, test["alpha"] / len(tests))


def in_sequence(tests: Tests, results: list[TestResult]) -> None:
    """Add the fixed-sequence p-values: in each family, the largest of a test's own and those before it.

    The second family holds the steps of those hypotheses whose main test claims only some change. A contradicted
    order fails whatever its other p-values.
    """
    earlier_main = earlier_steps = 0.0
    stopped_at = not_established = None
    for test, result in zip(tests, results, strict=True):
        main = test["main"]
        alpha = test["alpha"]
        has_second_claim = has_two_claims(test)
        test["sequence"] = {"stopped_at": stopped_at, "not_established": not_established if has_second_claim else None}
        if main == "type_b":  # it claims nothing
            continue
        floor_of_steps = max(earlier_main, earlier_steps) if has_second_claim else earlier_main
        _adjust_to_floors(test, earlier_main, floor_of_steps)
        _judge_again(test, result, alpha)

        is_refuted = test["verdict"] == "contradicted" and main != "classical"
        earlier_main = 1.0 if is_refuted else test["adjusted"][main]
        if has_second_claim:
            earlier_steps = test["adjusted"]["type_c"]
        if earlier_main > alpha:
            stopped_at = stopped_at or test["name"]
        if earlier_steps > alpha:
            not_established = not_established or test["name"]


def _adjust_to_floors(test: dict[str, Any], floor_of_main: float, floor_of_steps: float) -> None:
    """Add a test's adjusted p-values: its own, raised to the floors that the tests before it have set."""
    floors = {test["main"]: floor_of_main, "type_c": floor_of_steps}
    test["adjusted"] = {part: max(test[part]["pvalue"], floor) for part, floor in floors.items() if test[part]}
    if test["comparisons"] and floor_of_steps > test["alpha"]:
        for row in test["comparisons"]["rows"]:
            row["pvalue"] = max(row["pvalue"], floor_of_steps)


def _judge_again(test: dict[str, Any], result: TestResult, level_of_comparisons: float) -> None:
    """Replace a test's verdict and the statuses of its comparisons by those that its adjusted p-values give."""
    raw = {part: test[part]["pvalue"] for part in ("type_a", "type_b", "type_c", "classical") if test[part]}
    test["verdict"] = verdict({**raw, **test.get("adjusted", {})}, test["alpha"], test["claim"])
    if test["comparisons"]:
        test["comparisons"] = with_statuses(test["comparisons"], level_of_comparisons, test["verdict"] == "established")
        test["comparisons"] = result._findings.with_limits(test, result._order)


CORRECTIONS = {"holm": by_holm, "sequence": in_sequence}
