"""Analysis of variance for unbalanced designs."""

from .table import anova

__all__ = ["anova"]
