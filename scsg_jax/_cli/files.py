"""Reading a file that may be compressed or damaged."""

import bz2
import gzip
import lzma
import zlib
from pathlib import Path


class DataError(Exception):
    """The data cannot be used. The message says why, in one line."""


def read_bytes(path: Path) -> bytes:
    """The file's contents, unpacked if they start like gzip, bzip2 or xz."""
    raw = path.read_bytes()
    try:
        if raw.startswith(b"\x1f\x8b"):
            return gzip.decompress(raw)
        if raw.startswith(b"\xfd7zXZ\0"):
            return lzma.decompress(raw)
        return bz2.decompress(raw) if raw.startswith(b"BZh") else raw
    except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"{path} is truncated or damaged ({error}).") from None
