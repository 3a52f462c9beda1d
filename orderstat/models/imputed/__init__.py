"""Fits to multiply imputed data, pooled."""

from .pooling import pool

__all__ = ["pool"]
