import inspect
import subprocess
import sys

import click

import orderstat as ost
from orderstat.cli import main
from orderstat.datasets import _generate
from tests.helpers import ROOT


def _call(function):
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def public_interface():
    lines = []
    for name in ost.__all__:
        thing = getattr(ost, name)
        if inspect.isfunction(thing):
            lines.append(f"{name}{_call(thing)}")
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            built_by_users = name in ("ChiBarSquare", "Constraints", "FBar", "Population")
            lines.append(name + (_call(thing) if built_by_users else ""))
            for member in sorted({*dir(thing), *thing.__dataclass_fields__}):
                value = getattr(thing, member, None)
                if not member.startswith("_"):
                    lines.append(f"{name}.{member}{_call(value) if callable(value) else ''}")
        else:
            lines.append(name)
    for name, command in main.commands.items():
        words = [each.opts[0] if isinstance(each, click.Option) else each.name.upper() for each in command.params]
        lines.append(" ".join(["orderstat", name, *words]))
    return lines


def test_the_public_interface_is_as_recorded():
    """Released lines may gain optional arguments and flags, but must never lose or change one."""
    assert public_interface() == (ROOT / "tests" / "public-interface.txt").read_text().splitlines()


def test_importing_loads_no_heavy_dependency():
    loaded = subprocess.run(
        [sys.executable, "-c", "import orderstat, sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    heavy = {"cvxpy", "formulaic", "joblib", "tqdm", "click", "jinja2", "matplotlib", "statsmodels", "scipy.stats"}
    assert not heavy & set(loaded.stdout.split())


def test_the_bundled_study_is_what_its_generator_makes():
    assert _generate.simulate().to_dict("list") == ost.datasets.therapy().to_dict("list")
