import inspect
import json
import shutil
import subprocess
import sys

import click
import pytest

import orderstat as ost
from orderstat.cli import main
from orderstat.datasets import _generate
from orderstat.models import FAMILIES
from tests.helpers import ROOT, unit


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


def test_the_public_interface_is_as_collected():
    """Released lines may gain optional arguments and flags, but must never lose or change one."""
    assert public_interface() == (ROOT / "tests" / "public-interface.txt").read_text().splitlines()


def test_the_parts_of_a_result_keep_their_released_path():
    from orderstat.inference.results import StepResult, TestPart

    result = unit(a=1).test("a > 0")
    assert type(result.type_a) is TestPart is ost.TestPart
    assert type(result.steps[0]) is StepResult is ost.StepResult


def test_importing_loads_no_heavy_dependency():
    loaded = subprocess.run(
        [sys.executable, "-c", "import orderstat, sys; print(*sys.modules)"], capture_output=True, text=True, check=True
    )
    heavy = {"cvxpy", "formulaic", "joblib", "tqdm", "click", "jinja2", "matplotlib", "statsmodels", "scipy.stats"}
    assert not heavy & set(loaded.stdout.split())


def test_the_bundled_study_is_what_its_generator_makes():
    assert _generate.simulate().to_dict("list") == ost.datasets.therapy().to_dict("list")


NEW_FAMILY = """
import numpy as np

from ...estimation.family import Family, Kind, Option
from ...estimation.simulation.normal import normal_model
from ...frames.columns import numbers
from ...inference.fit import Fit
from ...language.vocabulary import Vocabulary


def fit_means(data, *, averaged, times=1.0, direction="up"):
    values = times * np.array([numbers(data, name) for name in averaged])
    root = np.linalg.cholesky(np.cov(values) / len(data))
    return Fit(normal_model("Means", Vocabulary(averaged), values.mean(axis=1), root, None, len(data)))


OPTIONS = (
    Option("averaged", Kind.COLUMNS, "A column to average."),
    Option("times", Kind.NUMBER, "A factor."),
    Option("direction", Kind.TEXT, "up or down.", ("up", "down")),
)
FAMILY = Family(title="means", fit=fit_means, options=OPTIONS, required=("averaged",))
"""


def test_a_new_family_is_one_folder_and_one_line(tmp_path, data):
    models = shutil.copytree(ROOT / "orderstat", tmp_path / "orderstat") / "models"
    (models / "means").mkdir()
    (models / "means" / "__init__.py").write_text(NEW_FAMILY)
    registry = (models / "__init__.py").read_text()
    (models / "__init__.py").write_text(registry.replace("_FOLDERS = (", '_FOLDERS = ("means", '))
    data.to_csv(tmp_path / "data.csv")
    plan = "format = 1\n[data]\nfile = 'data.csv'\n[[tests]]\nhypothesis = 'v > z'\n[model]\naveraged = ['z', 'v']\n"
    (tmp_path / "plan.toml").write_text(plan + "times = 2")
    (tmp_path / "wrong.toml").write_text(plan + "direction = 'left'")

    def run(*words):
        return subprocess.run([sys.executable, "-m", "orderstat", *words], cwd=tmp_path, capture_output=True, text=True)

    flags = ["data.csv", "v > z", "--averaged", "z", "--averaged", "v", "--times", "2", "--json"]
    tested = json.loads(run("test", *flags).stdout)
    assert tested["steps"][0]["estimate"] == pytest.approx(2 * (data.v - data.z).mean())
    assert json.loads(run("compare", *flags).stdout)["best"] == "H1"
    assert json.loads(run("run", "plan.toml", "--json").stdout)["tests"][0]["pvalue"] == tested["pvalue"]
    assert "not one of 'up', 'down'" in run("run", "wrong.toml", "--check").stderr


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.title)
def test_a_family_declares_exactly_the_options_of_its_function(family):
    parameters = {name: each for name, each in inspect.signature(family.fit).parameters.items() if name != "data"}
    assert set(family.names) == set(parameters)
    assert {name for name, each in parameters.items() if each.default is each.empty} <= set(family.required)


def test_names_that_load_on_first_use_are_listed_and_importable():
    code = "import orderstat; print(*dir(orderstat)); from orderstat import *; print(fit_effects.__name__)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert set(ost.__all__) <= set(printed)
    assert printed[-1] == "fit_effects"
    with pytest.raises(AttributeError, match="fit_effect'"):
        ost.fit_effect  # noqa: B018
