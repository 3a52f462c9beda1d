"""The commands. Each hands its flags to the function of the same name."""

import os
import sys
import warnings
from itertools import count
from pathlib import Path
from typing import Any

import click

from .. import datasets
from .._version import __version__
from ..errors import DataError, OrderstatError, OrderstatWarning
from ..files.plans.fitting import FILE_OPTIONS, fit_file, further_files, scan_file
from ..files.plans.running import files_of_models, read_plan, run_checked
from ..files.saved import SavedResult, load_result, saved_bounds
from ..files.tables.imputations import require_one_data_set
from ..files.tables.reading import read_columns
from ..frames.formulas.parsing.formula import parse_formula
from ..frames.selection import WHERE, exclusion_note
from ..inference.fit import Fit
from ..inference.presentation import records
from ..models import FAMILIES
from ..models.anova import anova as anova_table
from ..models.effects import FAMILY as EFFECTS
from ..models.effects import fit_effects
from ..planning.power import power as power_of
from ..planning.power import sample_size
from . import options as flags
from .model_flags import flags_of, take_model
from .options import PATH, converted, given
from .outputs import Outputs
from .population_flags import population_flags, take_population


class _Application(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Parse the arguments as they were meant, whatever the terminal's encoding."""
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show is no reason to fail
                stream.reconfigure(errors="backslashreplace")
        return super().parse_args(ctx, [_argument(*pair) for pair in zip(["", *args], args, strict=False)])

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command. Print each warning once, and a refusal as one message with the exit status 2."""
        shown: set[str] = set()

        def show(message: Any, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("always", OrderstatWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (OrderstatError, OSError) as error:
                click.echo(f"Error: {error}", err=True)
                ctx.exit(2)


def _argument(previous: str, text: str) -> str:
    """Return a command-line argument as it was meant: a hypothesis is no flag, and its text is UTF-8."""
    if text.startswith("-") and not text.startswith("--") and any(relation in text for relation in "<>=≤≥"):
        text = " " + text  # a hypothesis such as "-1 < a < 1" is no flag
    if previous in ("--output", "--report", "--csv") or os.path.exists(text):
        return text
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")  # undoes an ASCII locale


@click.group(cls=_Application, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="orderstat")
def main() -> None:
    """Test informative hypotheses, such as "AE20 > AE10 > 0"."""


_imputation = click.option("--imputation", help="In stacked imputed data: the column that numbers them.")
_any_model = flags.together(flags_of(FAMILIES), _imputation)


def _prepared(data: Path, options: dict[str, Any]) -> tuple[Outputs, Fit]:
    """Return the checked outputs and the fit. The flags for output, reading and the model leave `options`."""
    model = take_model(options)
    outputs = Outputs(options, data, *further_files(model).values())
    return outputs, fit_file(data, given(options, ("imputation", *FILE_OPTIONS)), model)[0]


@main.command()
@flags.output
def demo(**options: Any) -> None:
    """Test an ordered hypothesis on a bundled, simulated therapy study."""
    if not options["as_json"]:
        click.echo(
            "A simulated study of 1,000 people: is innovative therapy better than conventional\ntherapy, "
            "and that better than waiting?\n"
        )
    outputs = Outputs(options)
    fit = fit_effects(
        datasets.therapy(), outcome="post", treatment="therapy", categorical=["gender"], continuous=["pre"]
    )
    outputs.deliver(fit.test("AE20 > AE10 > 0"))


_claim = click.option("--claim", help="some (default), or every for a claim that needs every step.")


@main.command()
@click.argument("data", type=PATH)
@click.argument("hypothesis")
@flags.together(_claim, _any_model, flags.simulation)
@click.option("--method", help="auto (default), exact, simulated-weights or null-simulation.")
@click.option("--errors", help="For null simulation: normal (default), residuals, wild or permutation.")
@click.option("--type-b", help="least-favourable (default) or conditional.")
@click.option(
    "--given",
    multiple=True,
    callback=converted("; ".join),
    help='Equalities that hold under null and alternative alike: "a = b". Repeatable.',
)
@flags.together(flags.reading, flags.output)
def test(data: Path, hypothesis: str, **options: Any) -> None:
    """Test HYPOTHESIS on the file DATA. Put the hypothesis in quotes."""
    outputs, fit = _prepared(data, options)
    outputs.deliver(fit.test(hypothesis.strip(), **given(options)))


_confidence = click.option("--confidence", "level", type=float, help="The familywise confidence (default 0.95).")


@main.command()
@click.argument("data", type=PATH)
@click.argument("hypothesis")
@click.option("--implied", is_flag=True, help="Add every comparison that follows from the written ones.")
@flags.together(_confidence, _any_model, flags.reading, flags.output)
def bounds(data: Path, hypothesis: str, **options: Any) -> None:
    """Test each inequality of HYPOTHESIS at one familywise level, with lower bounds."""
    outputs, fit = _prepared(data, options)
    outputs.deliver(saved_bounds(fit, hypothesis.strip(), **given(options)))


@main.command()
@click.argument("data", type=PATH)
@click.argument("hypothesis")
@click.option("--against", help="The end of the chain that is the control; by default a constant, or the first.")
@click.option("--margin", type=float, help="By how much a dose has to beat the control.")
@flags.together(_confidence, _any_model, flags.reading, flags.output)
def trend(data: Path, hypothesis: str, against: str | None, **options: Any) -> None:
    """Find the lowest dose shown to work, by Williams' test of a chain such as "placebo < low < high"."""
    outputs, fit = _prepared(data, options)
    outputs.deliver(fit.trend(hypothesis.strip(), control=against, **given(options)))


@main.command()
@click.argument("data", type=PATH)
@flags.together(flags_of([EFFECTS]), _imputation, flags.reading, flags.output)
def effects(data: Path, **options: Any) -> None:
    """Estimate average effects and adjusted means."""
    outputs, fit = _prepared(data, options)
    outputs.deliver(fit)


@main.command()
@click.argument("data", type=PATH)
@click.argument("formula", required=False)
@click.option("--formula", "flagged", help="FORMULA as a flag, as in the other commands.")
@click.option("--ss-type", type=int, help="The type of sums of squares: 1, 2, 3 (default) or 4.")
@click.option("--hypotheses", is_flag=True, help="Show what each row tests, as weights on the cell means.")
@click.option("--missing", help="drop (default) or raise.")
@flags.together(flags.reading, flags.output)
def anova(data: Path, formula: str | None, flagged: str | None, **options: Any) -> None:
    """Analyse variance by FORMULA, such as 'y ~ a * b'."""
    if (formula is None) == (flagged is None):
        raise DataError("Give one formula, such as 'y ~ a * b'.")
    outputs = Outputs(options, data)
    formula = formula or flagged or ""
    used = parse_formula(formula).mentioned
    reading = given(options, FILE_OPTIONS)
    frame = read_columns(data, used, **reading)
    require_one_data_set(frame, used, can_pool=False)
    table = anova_table(formula, frame, **given(options))
    if "where" in reading:
        table.attrs["notes"].insert(0, exclusion_note(frame.attrs[WHERE]))
    outputs.deliver(SavedResult({"kind": "anova", **table.attrs, "table": records(table)}))


_names = click.option(
    "--name", "names", multiple=True, help="A name for each hypothesis, in order (default H1, H2, ...)."
)


def _named(hypotheses: tuple[str, ...], names: tuple[str, ...]) -> dict[str, str]:
    """Return the hypotheses by their names, which are H1, H2, ... unless given."""
    if names and not len(names) == len(set(names)) == len(hypotheses):
        raise DataError(f"Give --name once for each of the {len(hypotheses)} hypotheses, with different names.")
    return dict(zip(names or (f"H{number}" for number in count(1)), hypotheses, strict=False))


@main.command()
@click.argument("data", type=PATH)
@click.argument("hypotheses", nargs=-1, required=True)
@click.option("--formula", required=True, help="The model of every outcome, without a left side: '~ C(dose) + batch'.")
@click.option(
    "--outcomes",
    required=True,
    multiple=True,
    callback=converted(flags.all_items),
    help="Columns, separated by commas. A * stands for any characters: 'gene*'. Repeatable.",
)
@_names
@click.option("--correction", help="bh (default), by, holm or none.")
@click.option("--variance", help="pooled (default) or moderated.")
@flags.together(flags.alpha, flags.workers, flags.reading, flags.output)
def scan(data: Path, hypotheses: tuple[str, ...], names: tuple[str, ...], **options: Any) -> None:
    """Test HYPOTHESES on many outcomes, and correct for their number. --csv saves a row for each."""
    stated = _named(hypotheses, names) if names or hypotheses[1:] else hypotheses[0].strip()
    outputs = Outputs(options, data)
    outputs.deliver(scan_file(data, given(options, FILE_OPTIONS), stated, **given(options))[0])


@main.command()
@click.argument("data", type=PATH)
@click.argument("hypotheses", nargs=-1, required=True)
@_names
@click.option("--criterion", help="gorica (default), goric, goricc or bf.")
@click.option("--safeguard", default="unconstrained", help="unconstrained (default), complement or none.")
@click.option("--fraction", type=float, help="For bf: multiplies the share of the data in the prior.")
@click.option("--benchmark", is_flag=True, help="Show what weights to expect under the null, and as observed.")
@flags.together(_any_model, flags.seed, flags.reading, flags.output)
def compare(data: Path, hypotheses: tuple[str, ...], names: tuple[str, ...], safeguard: str, **options: Any) -> None:
    """Weigh competing HYPOTHESES against each other."""
    stated = _named(hypotheses, names)
    outputs, fit = _prepared(data, options)
    is_benchmarked = options.pop("benchmark")
    comparison = fit.compare(stated, safeguard=None if safeguard == "none" else safeguard, **given(options))
    outputs.deliver(comparison.benchmark(rng=comparison.seed) if is_benchmarked else comparison)


@main.command()
@click.argument("hypothesis")
@population_flags
@click.option("--n", callback=converted(flags.numbers), help="Total sample sizes at which to find the power.")
@click.option("--power", type=float, help="Without --n: the power to reach (default 0.8).")
@click.option("--test", help="type_a (default), type_c, classical, or trend for Williams' test.")
@click.option("--against", "control", help="For a trend: the end of the chain that is the control.")
@click.option("--margin", type=float, help="For a trend: by how much a dose has to beat the control.")
@click.option("--weight", type=float, help="Plan for this GORICA weight against the complement, not for a test.")
@click.option("--bayes-factor", type=float, help="Plan for this Bayes factor against the complement.")
@click.option("--method", help="simulation (default), refit or satorra-saris.")
@flags.together(_claim, flags.simulation, flags.output)
def power(hypothesis: str, **options: Any) -> None:
    """Find the sample size that HYPOTHESIS needs, or with --n its power."""
    population, files = take_population(options)
    outputs = Outputs(options, *files)
    chosen = given(options)
    if "n" in chosen and "power" in chosen:
        raise DataError("--power belongs to the search for a sample size. Leave it out, or leave out --n.")
    planner = power_of if "n" in chosen else sample_size
    outputs.deliver(planner(population, hypothesis.strip(), **chosen))


@main.command()
@click.argument("plan", type=PATH)
@click.option("--check", is_flag=True, help="Only validate the plan; the data need not exist yet.")
@flags.together(flags.workers, flags.output)
def run(plan: Path, check: bool, **options: Any) -> None:
    """Run the confirmatory analysis that the TOML file PLAN describes."""
    content, data, digest = read_plan(plan)
    if not check:
        Outputs(options, plan, data, *files_of_models(content, plan.parent).values()).deliver(
            run_checked(plan, content, data, digest, **given(options))
        )
    elif any(options.values()):
        raise DataError("--check runs nothing, so it takes no other flag. Leave them out.")
    else:
        parts = f"{len(content['tests'])} test(s)" + (" and a scan" if "scan" in content else "")
        click.echo(f"{plan.name} is valid, with {parts}. Its SHA-256 is {digest}.")
        click.echo("Column names and labels are checked against the data when it runs.")


@main.command()
@click.argument("result", type=PATH)
@flags.output
def show(result: Path, **options: Any) -> None:
    """Show a saved RESULT again."""
    Outputs(options, result).deliver(load_result(result))
