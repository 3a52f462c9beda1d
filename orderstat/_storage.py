"""Plain JSON data, and files that are written whole or not at all."""

import json
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .errors import DataError

FORMAT = 1
"""The version of plans and saved results."""


def plain(value: Any) -> Any:
    """Convert to dicts, lists, text and finite numbers; NaN and infinities become `None`."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


def to_json(data: Any) -> str:
    """Return strict JSON, in ASCII so that it survives any terminal."""
    return json.dumps(data, indent=2, allow_nan=False) + "\n"


def write_atomically(path: Path, text: str) -> None:
    """Replace `path` in one step, so that an interruption leaves the old file or the new one."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with scratch.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        if scratch.exists():
            scratch.unlink()
