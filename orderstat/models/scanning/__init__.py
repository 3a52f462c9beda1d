"""One hypothesis on many outcomes."""

from .design import parse_terms
from .fitting import VARIANCES, named_texts, scan
from .result import Scan

__all__ = ["VARIANCES", "Scan", "named_texts", "parse_terms", "scan"]
