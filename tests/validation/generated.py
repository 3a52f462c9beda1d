"""The generated tests in full: every model with every hypothesis, option, change and door."""

from collections import Counter

import joblib
import matplotlib

from tests.generated.cases import Case
from tests.generated.models import MODELS
from tests.generated.studies import REGIMES

PROMISES = ("verbs", "options", "changes", "doors", "optima", "refused")


def tally(name, regime, seed):
    matplotlib.use("Agg")
    try:
        return Case(name, regime, seed, is_whole=True).run()
    except Exception as error:
        error.add_note(f"in Case({name!r}, {regime!r}, {seed}, is_whole=True)")
        raise


def markdown(seed=1):
    """The models take the kinds of data in turn, and the next seed gives each model its next kind."""
    rows = [["data", "models", *PROMISES], ["---"] * (2 + len(PROMISES))]
    for turn, regime in enumerate(REGIMES):
        names = list(MODELS)[(turn - seed) % len(REGIMES) :: len(REGIMES)]
        total = sum(joblib.Parallel()(joblib.delayed(tally)(name, regime, seed) for name in names), Counter())
        rows.append([regime, str(len(names)), *(f"{total[promise]:,}" for promise in PROMISES)])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
