"""The response families: how an outcome is distributed, given its linear predictor."""

from .amounts import Gamma
from .base import Normal, Response
from .binomial import Binomial
from .counts import NegativeBinomial, Poisson
from .ordinal import Ordinal
from .survival import Survival

RESPONSES: dict[str, type[Response]] = {
    family.name: family for family in (Normal, Binomial, Poisson, NegativeBinomial, Gamma, Ordinal)
}
"""The response families, by the word for `family=`. A Cox model is asked for by its outcome instead."""

__all__ = ["RESPONSES", "Survival"]
