"""The options of a repeated-measures model, and what can be checked about them without data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import DataError
from ...estimation.family import Kind, Option, check_choices
from ...estimation.options import MISSING
from ...frames.columns import as_names, label, require_distinct_roles

COVARIANCE = Option(
    "covariance",
    Kind.TEXT,
    "unstructured (default), compound-symmetry or by-group.",
    ("unstructured", "compound-symmetry", "by-group"),
)
OPTIONS = (
    Option("outcome", Kind.COLUMN_OR_COLUMNS, "For repeated measures in wide data, repeat it for each occasion."),
    Option("subject", Kind.COLUMN, "The column that identifies people."),
    Option("within", Kind.FACTORS, "A within-subject factor: its column, or for wide data its name or name=a,b,c."),
    Option("between", Kind.COLUMNS, "A between-subject factor."),
    Option("continuous", Kind.COLUMNS, ""),
    COVARIANCE,
    MISSING,
    Option("replicates", Kind.TEXT, "mean: average a person's rows at one occasion.", (None, "mean")),
)


def has_several_outcomes(options: Mapping[str, Any]) -> bool:
    return len(as_names("outcome", options.get("outcome"))) > 1


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse options that do not describe long or wide data, or that do not go together."""
    check_choices(OPTIONS, options)
    roles = {
        role: as_names(role, options.get(role)) for role in ("outcome", "subject", "within", "between", "continuous")
    }
    require_distinct_roles(roles)
    is_wide = has_several_outcomes(options)
    if is_wide and not roles["within"] and any("time" in names for names in roles.values()):
        raise DataError("A column is named 'time', as the occasions are by default. Name them, as in within='visit'.")
    if len({label(name) for name in roles["outcome"]}) < len(roles["outcome"]):
        raise DataError("Two outcome columns have names that differ only by spaces. Rename one.")
    if is_wide:
        _check_wide_options(options, len(roles["outcome"]))
    else:
        _check_long_options(options)
    if options.get("covariance") == "by-group" and (not roles["between"] or options.get("missing") == "fiml"):
        raise DataError("covariance='by-group' needs between, and is not available with missing='fiml'. Leave it out.")


def _check_long_options(options: Mapping[str, Any]) -> None:
    """Refuse options that do not name the columns of long data: the subject, the occasions and the outcome."""
    within = options.get("within")
    if options.get("subject") is None or isinstance(within, Mapping) or not as_names("within", within):
        raise DataError(
            "For long data, name the columns: outcome='y', subject='id', within='time'. "
            "For wide data, list the occasions: outcome=['t1', 't2']."
        )
    if not as_names("outcome", options.get("outcome")):
        raise DataError("outcome must name a column.")


def _check_wide_options(options: Mapping[str, Any], n_outcomes: int) -> None:
    """Refuse a `within` that does not describe the outcome columns of wide data, and any `replicates`."""
    within = options.get("within")
    if isinstance(within, Mapping):
        levels = [list(map(label, as_names(name, declared))) for name, declared in within.items()]
        n_combinations = math.prod(map(len, levels))
        n_distinct = math.prod(len(set(labels)) for labels in levels)
        if not n_combinations == n_distinct == n_outcomes:
            raise DataError(
                f"within must have one combination of different levels for each of the {n_outcomes} outcomes."
            )
    if options.get("replicates") is not None:
        raise DataError("replicates is for long data. Give one outcome, with subject and within; or leave it out.")
    if len(as_names("within", within)) > 1 and not isinstance(within, Mapping):
        raise DataError(
            "With wide data and several within-subject factors, give their levels in the order of the columns, "
            "the last factor changing fastest: within={'task': ['a', 'b'], 'time': ['pre', 'post']}."
        )


def factors(options: Mapping[str, Any]) -> dict[str, Sequence[Any]]:
    """Return the within- and between-subject factors, each with its levels where the options give them."""
    within = options.get("within") or "time"
    if not isinstance(within, Mapping):
        occasions = options["outcome"] if has_several_outcomes(options) else ()
        within = dict.fromkeys(as_names("within", within), occasions)
    return {**within, **dict.fromkeys(as_names("between", options.get("between")), ())}
