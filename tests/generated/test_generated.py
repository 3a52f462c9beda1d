import inspect

import pytest

import orderstat as ost
from orderstat.estimation.responses import RESPONSES
from orderstat.models import FAMILIES, family_of
from tests.generated.cases import VERBS, Case
from tests.generated.models import MODELS
from tests.generated.studies import REGIMES


def quick_cases():
    """Each model meets one kind of data, in turn. One that is fitted by a search meets steep data too."""
    for number, (name, model) in enumerate(MODELS.items()):
        has_default_errors = not model.options.keys() & {"variance", "cluster", "sample_weights"}
        is_searched = has_default_errors and model.kind != "gaussian" and model.layout == "independent"
        in_turn = list(REGIMES)[number % len(REGIMES)]
        for regime in dict.fromkeys([in_turn, "steep"] if is_searched else [in_turn]):
            yield pytest.param(name, regime, id=f"{name}-{regime}")


@pytest.mark.parametrize(("name", "regime"), list(quick_cases()))
def test_a_model_keeps_every_promise(name, regime):
    for seed in range(10 if regime == "mild" else 1):  # mild data can be refused, but not all of them
        case = Case(name, regime, seed)
        tally = case.run()
        if case.fit is not None:
            break
    assert tally["verbs"] == len(VERBS) or (case.fit is None and regime != "mild")


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.title)
def test_every_declared_choice_is_tried(family):
    tried = [model.options for model in MODELS.values() if family_of(model.options) is family]
    assert tried
    for option in family.options:
        assert set(option.choices) - {None} <= {options.get(option.name) for options in tried if option.choices}


def test_every_link_is_tried():
    tried = {(model.options.get("family"), model.link) for model in MODELS.values()}
    assert {(name, link) for name, family in RESPONSES.items() for link in family.links} <= tried


def test_every_verb_is_tried():
    methods = {name for name, member in vars(ost.Fit).items() if inspect.isfunction(member)}
    assert {name for name in methods if not name.startswith("_")} == set(VERBS)
