"""The bytes of a file, of standard input, or of either unpacked."""

import bz2
import gzip
import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ...errors import DataError

STANDARD_INPUT = Path("-")
MOST_UNPACKED = 2 * 10**9
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    # A bzip2 file names its block size, and then has the mark of its first block.
    **{f"BZh{size}1".encode(): bz2.open for size in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_PIPED: dict[Path, tuple[int, int]] = {}
"""The size and checksum of what last came through each pipe, which does not say from which file."""


def opened(path: Path) -> IO[bytes]:
    """Return a stream of the file's bytes that can be read more than once, even if they come through a pipe."""
    try:
        if path == STANDARD_INPUT:
            return _piped(path, sys.stdin.buffer)
        stream = path.open("rb")
        if stream.seekable():
            return stream
        with stream:
            return _piped(path, stream)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from error


def _piped(path: Path, stream: IO[bytes]) -> IO[bytes]:
    raw = stream.read()
    _PIPED[path] = len(raw), zlib.crc32(raw)
    return io.BytesIO(raw)


def is_source(file: Path, path: Path) -> bool:
    """Return whether reading `path` reads this file: under any name, as standard input, or through a pipe."""
    with suppress(OSError, ValueError):  # there is no such file, or standard input is none
        if os.path.samestat(file.stat(), os.fstat(sys.stdin.fileno()) if path == STANDARD_INPUT else path.stat()):
            return True
    size, checksum = _PIPED.get(path, (None, None))
    return file.stat().st_size == size and zlib.crc32(file.read_bytes()) == checksum


def read_bytes(path: Path) -> bytes:
    with opened(path) as stream:
        return stream.read()


def unpacked(stream: IO[bytes], name: str) -> IO[bytes]:
    """Return the stream's unpacked content if it is compressed, and otherwise the stream itself."""
    start = stream.read(6)
    stream.seek(0)
    unpack = next((unpacker for magic, unpacker in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpack is None:
        return stream
    try:
        size = 0
        with unpack(stream) as content:  # counted first, so that too large a file never fills the memory
            while block := content.read(2**22):
                size += len(block)
                _require_small(size, name)
        stream.seek(0)
        with unpack(stream) as content:
            return io.BytesIO(content.read(size))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from error


def require_small_archive(stream: IO[bytes], name: str) -> None:
    """Refuse a workbook that unpacks to too much. It is a zip archive, whose parts declare their sizes."""
    if zipfile.is_zipfile(stream):
        with zipfile.ZipFile(stream) as archive:
            _require_small(sum(part.file_size for part in archive.infolist()), name)
    stream.seek(0)


def _require_small(size: int, name: str) -> None:
    """Refuse a file that unpacks to more than `MOST_UNPACKED` bytes."""
    if size > MOST_UNPACKED:
        raise DataError(
            f"{name} unpacks to more than {MOST_UNPACKED:,} bytes, which is the limit. Save it as plain CSV."
        )
