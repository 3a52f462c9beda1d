"""The parts of a paragraph that every kind of result has: what was done, and the cautions."""

import re
from collections.abc import Mapping

from ..._options import joined
from ..claims import Data
from ..overview import Words
from .sentences import apa_p

_ADVICE = re.compile(
    r"(If|For|To|Add|Absorb|Centre|Check|Correct|Drop|Estimate|Fit|Give|Keep|Leave|Merge|Multiply|Put|Read|Refit"
    r"|Remove|Report|Rescale|Scan|See|Take|Test|Use|Write) "
)
"""How a sentence begins that tells the analyst what to do. A paper has no use for it, or for what follows it."""
_ABOUT_SPELLING = " is read as the constant "
"""The words that mark a caution on how a name was read. A paragraph omits it, since it states the hypothesis as
read."""
_OPTIONS = {
    r"variance='(HC\d|CR\d|robust)'": r"\1 standard errors",
    r"variance='by_cell'": "a variance for each cell",
    r"covariance='by-group'": "a covariance for each group",
    r"cluster='([^']*)'": r"errors clustered by \1",
    r"calls for fit_repeated": "the model does not allow for",
    r"\bC\((\w+)\)": r"\1",
    r", which assumes less,": ", an analysis that assumes less,",
    r"\(s\)": "s",
    r"errors='wild'": "a wild bootstrap",
    r"errors='residuals'": "resampled residuals",
    r"errors='permutation'": "permutations",
    r"errors='normal'": "null simulation",
    r"statistic='(\w+)'": r"the \1 statistic",
}
"""Code that a caution may hold, and a paper's words for it."""


def what_was_done(model: Data, words: Words) -> list[str]:
    """Return the sentences on the model with its covariates, the rows that it used, and its kind of errors."""
    analysis = model.get("analysis") or f"fitted the model “{model['title']}”"
    size = f" (N = {model['nobs']:,})" if model["nobs"] else ""
    event = [f"The event is {model['event']}."] if " = " in model.get("event", "") else []
    sentences = [f"We {analysis}{_random_effects(model)}{size}.", *model.get("left_out", ()), *event]
    return [words.in_prose(text) for text in (*sentences, *model.get("methods", ()))]


def _random_effects(model: Data) -> str:
    """Return the phrase for a model's random effects; empty if it has none."""
    by_unit: dict[str, list[str]] = {}
    for row in model.get("components", ()):
        if row["term"]:
            effect = "intercepts" if row["term"] == "Intercept" else f"slopes of {row['term']}"
            by_unit.setdefault(f"the {row['count']:,} units of {row['unit']}", []).append(effect)
    effects = [f"random {joined(effects)} for {units}" for units, effects in by_unit.items()]
    return f", with {joined(effects)}" if effects else ""


def caveats(result: Data, words: Words, steps: Mapping[str, str] | None = None) -> list[str]:
    """Return what each caution found, without its advice.

    `steps` has the words for the clauses that a caution may quote.
    """
    findings = []
    for caution in result.get("cautions", ()):
        if caution in (result.get("model") or {}).get("left_out", ()) or _ABOUT_SPELLING in caution:
            continue
        first, *others = re.split(r"(?<=\.) (?=[A-Z])", caution)
        end = next((index for index, text in enumerate(others) if _ADVICE.match(text)), len(others))
        text = words.in_prose(" ".join([first, *others[:end]]))
        for clause, phrase in (steps or {}).items():
            text = text.replace(words.in_prose(repr(clause)), phrase)
        for option, meaning in _OPTIONS.items():
            text = re.sub(option, meaning, text)
        findings.append(re.sub(r"\bp = (\d\.\d+(?:e-\d+)?)", lambda match: f"p {apa_p(float(match[1]))}", text))
    if not findings:
        return []
    return ["This result needs a caveat." if len(findings) == 1 else "This result needs caveats.", *findings]
