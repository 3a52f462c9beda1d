"""Running a plan, and recording what is needed to repeat it."""

import hashlib
import json
import os
import platform
import re
from contextlib import AbstractContextManager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..._options import listing
from ..._storage import plain
from ..._version import __version__
from ...errors import DataError, collected, warn
from ...inference.fit import Fit
from ...inference.testing.results import TestResult
from ..saved import SavedResult, saved_bounds
from ..tables.sources import STANDARD_INPUT, read_bytes
from .corrections import CORRECTIONS, Tests
from .fitting import fit_file, further_files, scan_file
from .plan_format import model_of, models_in, parse_plan, within


def files_of_models(plan: dict[str, Any], folder: Path = Path()) -> dict[str, Path]:
    """Return the paths of the tables that the plan's models name besides the data, by their names in the plan."""
    return {model[key]: file for model in models_in(plan) for key, file in further_files(model, folder).items()}


def read_plan(path: Path) -> tuple[dict[str, Any], Path, str]:
    """Return the checked plan, the path of its data file, and the plan's SHA-256."""
    raw = read_bytes(path)
    plan = parse_plan(raw, path.name)
    if STANDARD_INPUT in (Path(plan["data"]["file"]), *files_of_models(plan).values()):
        raise DataError(f"{path.name} cannot read its data from standard input. Save them, and give that file's name.")
    return plan, path.parent / plan["data"]["file"].replace("\\", "/"), hashlib.sha256(raw).hexdigest()


def run_plan(path: str | os.PathLike[str], *, n_jobs: int | None = 1, progress: bool | None = None) -> SavedResult:
    """Run the analysis that a TOML plan describes. It writes no file.

    The result records the hashes of the plan and the data, the versions and the seed; running the plan
    again gives the same numbers.

    Returns
    -------
    SavedResult
        With the fit, every test, and that record. Its `apa()` writes the results section.

    Examples
    --------
    >>> import orderstat as ost
    >>> import pathlib, tempfile
    >>> plan = '''format = 1
    ... data = { file = "salary.csv" }
    ... model = { formula = "Salary ~ Gender + Degree" }
    ... tests = [{ hypothesis = "Male > Female" }]'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ost.datasets.salary().to_csv(f"{folder}/salary.csv", index=False)
    ...     _ = pathlib.Path(folder, "plan.toml").write_text(plan)
    ...     saved = ost.run_plan(f"{folder}/plan.toml")
    >>> saved.to_dict()["tests"][0]["verdict"]
    'established'
    """
    return run_checked(Path(path), *read_plan(Path(path)), n_jobs=n_jobs, progress=progress)


def run_checked(
    path: Path, plan: dict[str, Any], data: Path, plan_hash: str, n_jobs: int | None = 1, progress: bool | None = None
) -> SavedResult:
    """Run a plan that `read_plan` has checked, and return its results with the record that repeats them."""
    folder = path.parent
    data_hash = _sha256(data)
    further = [{"file": name, "sha256": _sha256(file)} for name, file in files_of_models(plan, folder).items()]
    with collected() as cautions:
        reading = {key: value for key, value in plan["data"].items() if key != "file"}
        scanned = None
        if "scan" in plan:
            scanned, exclusions = scan_file(
                data, reading, **plan["scan"], alpha=plan["alpha"], n_jobs=n_jobs, progress=progress
            )
        models = models_in(plan)
        fits = []
        for model in models:
            with _naming_its_test(model, plan):
                fit, exclusions = fit_file(data, reading, model, folder)
            fits.append(fit)
        tests, results = _run_tests(plan, models, fits, n_jobs, progress)
        level = 1 - plan["alpha"]
        bounds = [saved_bounds(fits[0], **entry, level=level).to_dict() for entry in plan.get("bounds", ())]
        trends = [fits[0].trend(**entry, level=level).to_dict() for entry in plan.get("trends", ())]
        comparison = fits[0].compare(**plan["comparison"], rng=plan["seed"]).to_dict() if "comparison" in plan else None
        fitted = [fit.to_dict() for fit in fits]
        scan = None if scanned is None else scanned.to_dict()
        unnamed = [{**test, "name": ""} for test in tests]  # a label does not apply to a test's name
        _warn_of_unused_labels(plan.get("labels", {}), [fitted, unnamed, bounds, trends, comparison, scan])
    if plan["correction"] != "none":
        CORRECTIONS[plan["correction"]](tests, results)
    record = {
        "kind": "plan",
        **{key: plan[key] for key in ("title", "seed", "alpha", "correction")},
        "plan": {"file": path.name, "sha256": plan_hash, "content": plan},
        "data": {"file": plan["data"]["file"], "sha256": data_hash, "where": exclusions},
        "further_files": further,
        "versions": _versions(),
        "warnings": cautions,
        "warning_kinds": [caution.kind for caution in cautions],
        "fit": fitted[0] if fitted else None,
        "further_fits": fitted[1:],
        "tests": tests,
        "bounds": bounds,
        "trends": trends,
        "comparison": comparison,
        "scan": scan,
    }
    return SavedResult(plain(record))


def _sha256(file: Path) -> str:
    return hashlib.sha256(read_bytes(file)).hexdigest()


def _versions() -> dict[str, str]:
    """Return the versions of all that a result's numbers depend on."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "pandas", "quadprog", "formulaic")}
    return {"orderstat": __version__, "python": platform.python_version(), **libraries}


def _naming_its_test(model: dict[str, Any], plan: dict[str, Any]) -> AbstractContextManager[None]:
    """Return a context in which a refusal names the first test that has this model as its own, if any has."""
    names = [test["name"] for test in plan["tests"] if "model" in test and model_of(test, plan) == model]
    return within(f"the model of the test {names[0]!r}") if names else nullcontext()


def _run_tests(
    plan: dict[str, Any], models: list[dict[str, Any]], fits: list[Fit], n_jobs: int | None, progress: bool | None
) -> tuple[Tests, list[TestResult]]:
    """Run each test on the fit of its model, and return the results both as plain data and as objects."""
    results = []
    tests = []
    for test in plan["tests"]:
        options = {key: value for key, value in test.items() if key not in ("name", "model")}
        fit = fits[models.index(model_of(test, plan))]
        result = fit.test(**options, alpha=plan["alpha"], rng=plan["seed"], n_jobs=n_jobs, progress=progress)
        results.append(result)
        tests.append({"name": test["name"], **result.to_dict()})
    return tests, results


def _warn_of_unused_labels(labels: dict[str, str], results: list[Any]) -> None:
    """Warn of the keys of `[labels]` that occur in no result, as a mistyped one does not."""
    if not labels:
        return
    saved = json.dumps(plain(results), ensure_ascii=False)
    unused = []
    for name in labels:
        as_saved = json.dumps(name, ensure_ascii=False)[1:-1]
        if not re.search(rf"(?<!\w){re.escape(as_saved)}(?!\w)", saved):
            unused.append(repr(name))
    if unused:
        warn(
            "unused option", f"[labels] has words for {listing(unused)}, which no result mentions. Check the spelling."
        )
