"""The flags that describe the population of a planned study."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..errors import DataError, warn
from ..files.tables.reading import read_table
from ..planning.population import Population
from ..planning.populations import AnyPopulation
from ..planning.regression.population import RegressionPopulation
from ..planning.repeated import RepeatedPopulation
from .options import all_items, converted, given, items, numbers, together

_OF_MEANS = ("means", "sampling", "correlation")
_OF_A_FORMULA = (
    *("formula", "expected", "family", "link", "dispersion", "categories", "follow_up"),
    *("random", "within", "replicates", "units", "covariates", "dropout"),
)


def _by_name(convert: Callable[[str], Any], example: str) -> Callable[[tuple[str, ...]], dict[str, Any]]:
    """Return the reader of a repeated flag whose texts are each a name, an equals sign and a value."""

    def read(texts: tuple[str, ...]) -> dict[str, Any]:
        """Return the converted values by their names."""
        parts = [text.partition("=") for text in texts]
        values = {name.strip(): convert(value) for name, _, value in parts if name.strip() and value}
        if len(values) < len(texts):
            raise click.BadParameter(f"Give each name once, with its value, as in {example}.")
        return values

    return read


def _numbers_or_labels(text: str) -> list[float] | list[str]:
    with suppress(click.BadParameter):
        return numbers(text)
    return items(text)


def _expected(texts: tuple[str, ...]) -> Path | dict[str, Any]:
    """Return the path of the file of conditions, or their columns if those are written out."""
    if len(texts) == 1 and ("=" not in texts[0] or Path(texts[0][:200]).is_file()):
        return Path(texts[0])
    return _by_name(_numbers_or_labels, "dose=0,10,20")(texts)


def _variances(text: str) -> Any:
    """Return a list of standard deviations, or a covariance matrix if semicolons separate its rows."""
    return [numbers(row) for row in text.split(";")] if ";" in text else numbers(text)


def _number_or_numbers(text: str) -> Any:
    """Return a lone number as it is, and several as a list."""
    values = numbers(text)
    return values[0] if len(values) == 1 else values


def _covariate(text: str) -> dict[str, float]:
    if len(values := numbers(text)) not in (1, 3):
        raise click.BadParameter("Give a slope; or a slope, a mean and a standard deviation, as in age=0.02,50,10.")
    return dict(zip(("slope", "mean", "sd"), values, strict=False))


def _repeated(*names: str, read: Callable[[tuple[str, ...]], Any], help: str) -> Any:
    return click.option(*names, multiple=True, callback=converted(read), help=help)


population_flags = together(
    _repeated(
        "--means",
        read=lambda texts: [numbers(text) for text in texts],
        help="Each group's mean, the control first: 0,0.3,0.6. With --correlation: one group's means at t1, t2, ...; "
        "repeat it for the groups g1, g2, ...",
    ),
    click.option("--correlation", type=float, help="For repeated measures: the correlation between occasions."),
    click.option(
        "--sd",
        callback=converted(numbers),
        help="The residual standard deviation (default 1); with --means, also one for each group or occasion.",
    ),
    click.option("--allocation", "shares", callback=converted(numbers), help="Relative group sizes: 2,1,1."),
    click.option("--sampling", help="With --means: fixed (default) or stochastic group sizes."),
    click.option("--formula", help="In place of --means: the planned regression, such as 'y ~ arm + (1 | school)'."),
    _repeated(
        "--expected",
        read=_expected,
        help="With --formula: a file with a row for each condition; or one of its columns, such as dose=0,10,20, "
        "repeated for each.",
    ),
    click.option("--family", help="binomial, poisson, negative-binomial, gamma or ordinal."),
    click.option("--link", help="For binomial: probit, cloglog or log. For ordinal: probit. For gamma: inverse."),
    click.option("--dispersion", type=float, help="That of counts or of a gamma outcome."),
    click.option("--categories", callback=converted(numbers), help="An ordinal outcome's shares: 0.2,0.5,0.3."),
    click.option("--follow-up", type=float, help="The time at which all who remain are censored."),
    _repeated(
        "--random",
        read=_by_name(_variances, "school=0.4"),
        help="A grouping's standard deviations, school=0.4; or their covariances, 'id=1,0.1;0.1,0.25'. Repeatable.",
    ),
    _repeated("--within", read=all_items, help="The columns that vary inside a unit."),
    click.option("--replicates", type=int, help="The rows for each unit and condition."),
    _repeated(
        "--units", read=_by_name(_number_or_numbers, "item=24"), help="The number of other units: item=24. Repeatable."
    ),
    _repeated(
        "--covariate",
        "covariates",
        read=_by_name(_covariate, "age=0.02,50,10"),
        help="A normal covariate's slope, mean and standard deviation: age=0.02,50,10. Repeatable.",
    ),
    click.option("--dropout", type=float, help="The share that is lost by the last occasion, or by follow-up."),
)


def take_population(options: dict[str, Any]) -> tuple[AnyPopulation, list[Path]]:
    """Take the population's flags out of `options`, and return it with any file that it was read from."""
    of_means, of_formula, shared = (given(options, names) for names in (_OF_MEANS, _OF_A_FORMULA, ("sd", "shares")))
    if of_means and of_formula:
        raise DataError(
            f"{_first_flag(of_means)} describes groups by their means, and {_first_flag(of_formula)} a regression. "
            "Keep to one of those."
        )
    if "means" in of_means:
        return _of_means({**of_means, **shared}), []
    if not {"formula", "expected"} <= of_formula.keys():
        raise DataError("Describe the population with --means, or with --formula and --expected.")
    if len(shared.get("sd", ())) == 1:
        shared["sd"] = shared["sd"][0]
    expected = of_formula.pop("expected")
    files = [expected] if isinstance(expected, Path) else []
    return RegressionPopulation(expected=read_table(expected) if files else expected, **of_formula, **shared), files


def _first_flag(options: dict[str, Any]) -> str:
    """Return the flag of the first of these options, as it is typed."""
    name, *_ = options
    return "--" + name.replace("_", "-").replace("covariates", "covariate")


def _of_means(described: dict[str, Any]) -> Population | RepeatedPopulation:
    """Return the population of independent groups, or with a correlation that of repeated measures."""
    if "correlation" not in described:
        if len(described["means"]) > 1:
            warn("unused option", "Without --correlation, only the last --means is used.")
        return Population(**{**described, "means": described["means"][-1]})
    if described.pop("sampling", "fixed") != "fixed":
        raise DataError("Repeated measures are planned with fixed group sizes. Leave out --sampling.")
    return RepeatedPopulation(**described)
