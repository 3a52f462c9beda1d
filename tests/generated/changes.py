"""What must not matter to a result: changes to a study, and the door by which it reaches the model."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

import orderstat as ost
from orderstat.cli import main
from orderstat.models import family_of
from tests.generated.models import by_statsmodels

SYMMETRIC_LINKS = ("identity", "logit", "probit")
IN_THE_OUTCOMES_UNIT = ("gaussian", "effect sizes", "indicators")


def changes(study, model, rng):
    """By name, two studies that must give the same results. Mostly the first is the study itself."""
    data = study.data
    words = ("zero", "some", "more", "lots")[: len(study.levels)]
    found = {
        "row order": study.but(data=data.iloc[rng.permutation(len(data))]),
        "labels": study.with_columns(g=data.g.map(dict(zip(study.levels, words, strict=True)))).but(levels=words),
        **_of_outcome(study, model),
    }
    if model.through is not by_statsmodels:  # which has a formula language and a precision of its own
        found["small covariate"] = study.with_columns(x=data.x * 1e-6)
        found["distant covariate"] = study.with_columns(x=data.x * 1e3 + 1e8)
    if "formula" in model.options and model.through is not by_statsmodels:
        found["reference level"] = study.but(term=f"relevel(g, '{study.levels[-1]}')")
        found["sum coding"] = study.but(term="C(g, contr.sum)")
        found["no intercept"] = study.but(term="0 + g")
    pairs = {name: (study, changed) for name, changed in found.items()}
    if "frequencies" in family_of(model.options).names and model.through is None:
        counts = rng.integers(0, 4, len(data))
        copies = study.but(data=data.loc[data.index.repeat(counts)].reset_index(drop=True))
        pairs["frequencies"] = (copies, study.with_columns(copies=counts).but(frequencies="copies"))
    return pairs


def _of_outcome(study, model):
    data = study.data
    found = {}
    if model.kind not in ("binomial", "trials", "poisson", "negative-binomial"):
        for name, factor in {"small outcome": 1e-6, "large outcome": 1e6}.items():
            scaled = {column: data[column] * factor**power for column, power in _POWERS.items() if column in data}
            unit = factor if model.kind in IN_THE_OUTCOMES_UNIT else 1 / factor if model.link == "inverse" else 1
            found[name] = study.with_columns(**scaled).but(unit=unit)
    if model.kind in (*IN_THE_OUTCOMES_UNIT, "pairs", "ordinal"):
        found["distant outcome"] = study.with_columns(y=data.y + 1e6)
    if model.link in SYMMETRIC_LINKS and model.kind != "times":
        found["flipped outcome"] = study.with_columns(y=data.get("n", 1) - data.y).but(sign=-1)
    if model.options.get("missing", "drop") == "drop" and model.layout != "people" and "by" not in model.options:
        found["incomplete rows"] = study.but(data=pd.concat([data, data.head(3).assign(y=np.nan)], ignore_index=True))
    return found


_POWERS = {"y": 1, "entry": 1, "v": 2}
"""The columns that follow the outcome's unit, with its power in them."""


def doors(model):
    """By name, functions of a study and a hypothesis that give the JSON of its test."""
    if model.through is not None:
        return {}
    found = {"command": _by_command, "plan": _by_plan}
    if model.options == {"formula": "y ~ {}", "family": "gaussian"}:
        found |= {"fit_linear": _by_fit_linear, "statsmodels": _by_statsmodels, "scan": _by_scan}
    if model.options == {"outcome": "y", "treatment": "g"}:
        found["from_cell_summaries"] = _by_summaries
    return found


def _by_command(model, study, hypothesis):
    options = model.options_for(study)
    flags = []
    for option in (option for option in family_of(options).options if option.name in options):
        value = options[option.name]
        if isinstance(value, dict):
            value = [f"{name}={','.join(columns)}" for name, columns in value.items()]
        for item in value if isinstance(value, list) else [value]:
            flags += [f"--{(option.flag or option.name).replace('_', '-')}", item]
    with tempfile.TemporaryDirectory() as folder:
        model.table(study).to_csv(path := Path(folder, "data.csv"), index=False)
        arguments = ["test", str(path), *flags, "--seed", "1", "--json", "--", hypothesis]
        printed = CliRunner().invoke(main, arguments, catch_exceptions=False)
    if printed.exit_code:
        raise ost.OrderstatError(printed.stderr)
    return json.loads(printed.stdout)


def _by_plan(model, study, hypothesis):
    def in_toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{name} = {in_toml(item)}" for name, item in value.items()) + "}"
        return json.dumps(value)

    options = "".join(f"{name} = {in_toml(value)}\n" for name, value in model.options_for(study).items())
    plan = f'format = 1\n[data]\nfile = "data.csv"\n[model]\n{options}[[tests]]\nhypothesis = "{hypothesis}"\n'
    with tempfile.TemporaryDirectory() as folder:
        model.table(study).to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "plan.toml").write_text(plan)
        return ost.run_plan(Path(folder, "plan.toml")).to_dict()["tests"][0]


def _by_fit_linear(model, study, hypothesis):
    return ost.fit_linear(f"y ~ {study.terms}", study.data).test(hypothesis, rng=1).to_dict()


def _by_statsmodels(model, study, hypothesis):
    return by_statsmodels(study, model.options_for(study)).test(hypothesis, rng=1).to_dict()


def _by_scan(model, study, hypothesis):
    found = ost.scan(f"~ {study.terms}", study.data, hypothesis, outcomes=["y", "w"], correction="none")
    return found.result("y").to_dict() | found.table.loc["y", ["verdict", "pvalue"]].to_dict()


def _by_summaries(model, study, hypothesis):
    cells = study.data.groupby("g", as_index=False).y.agg(n="size", mean="mean", sd="std")
    return ost.from_cell_summaries(cells, treatment="g").test(hypothesis, rng=1).to_dict()
