"""Flags that several commands share, and their conversion to the options of the Python functions."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]
PATH = click.Path(path_type=Path)


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that applies all these, as if they were written one above the other."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def items(text: str) -> list[str]:
    """Split a list at its commas, except those within double quotes."""
    return [item.strip() for item in next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))]


def all_items(texts: tuple[str, ...]) -> list[str]:
    """Return the items of all the lists that a repeated flag was given."""
    return [item for text in texts for item in items(text)]


def numbers(text: str) -> list[float]:
    """Return the numbers in a list such as `0,0.3,0.6`."""
    try:
        return [float(item) for item in items(text)]
    except ValueError:
        raise click.BadParameter(f"{text!r} must be numbers separated by commas, such as 0,0.3,0.6.") from None


def converted(convert: Callable[[Any], Any]) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """Return a click callback that converts a flag's value, and gives `None` if the flag is absent."""
    return lambda _, __, value: None if value in (None, ()) else convert(value)


def _listed(*names: str, **settings: Any) -> Decorator:
    """Return a repeatable flag whose values arrive as a list."""
    return click.option(*names, multiple=True, callback=converted(list), **settings)


reading = together(
    click.option("--encoding", help="The text encoding, such as cp1251."),
    click.option("--delimiter", help="The field separator, or 'tab'."),
    click.option("--decimal", help="The decimal mark: . or ,"),
    click.option("--header-row", type=int, help="The line that holds the column names."),
    _listed("--skip-row", "skip_rows", type=int, help="A line to leave out. Repeatable."),
    _listed("--na", help="A code for missing values. Repeatable."),
    click.option("--column-names", callback=converted(items), help="For a file without a header: id,group,y."),
    click.option("--sheet", help="The sheet of a workbook, or the data frame of an R file."),
    click.option(
        "--stack",
        multiple=True,
        callback=converted(all_items),
        help="Columns that each hold one group: low,high. They become the columns group and value.",
    ),
    click.option(
        "--where",
        multiple=True,
        callback=converted(lambda texts: " & ".join(f"({text})" for text in texts) if texts[1:] else texts[0]),
        help='Keep the rows that meet a condition: "age >= 18". Repeatable.',
    ),
)
seed = click.option("--seed", "rng", type=int, help="The seed of any simulation.")
workers = click.option("--n-jobs", type=int, help="Worker processes; -1 for all cores.")
alpha = click.option("--alpha", type=float, help="The significance level (default 0.05).")
simulation = together(
    alpha,
    click.option("--statistic", help="auto (default), fbar, wald, distance, profile, lr or score."),
    click.option("--draws", type=int, help="The number of simulated draws."),
    seed,
    workers,
)
output = together(
    click.option("--details", is_flag=True, help="Print every test, comparison and assumption."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else."),
    click.option("--output", type=PATH, help="Save the result as JSON."),
    click.option("--report", type=PATH, help="Save a self-contained HTML report."),
    click.option("--csv", type=PATH, help="Save the main table as CSV."),
    click.option("--force", is_flag=True, help="Replace an existing file that orderstat did not write."),
)


def given(options: dict[str, Any], names: tuple[str, ...] | None = None) -> dict[str, Any]:
    """Take out the named options, or all, keeping those that the user gave."""
    taken = {name: options.pop(name, None) for name in names or tuple(options)}
    return {name: value for name, value in taken.items() if value is not None}
