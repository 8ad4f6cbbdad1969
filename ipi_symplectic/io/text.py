"""The one way into a user's file: compression, encoding and line ends are undone here."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ipi_symplectic.errors import InputError

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip", b"7z\xbc\xaf": "7z"}
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
#: What word processors and web pages put in the place of ASCII, and marks that joining leaves.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("\ufeff\u200b", "")
)
_SAMPLE = 4096
_BEGINNING = 16384
#: Far more than any format needs, even a checkpoint; it bounds what a wrong file can cost.
_LONGEST_LINE = 1 << 27


class CutOff(InputError):
    """A file ends in the middle of a frame, as that of a killed run does."""


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """Yield the bytes of a file, decompressed if its content shows gzip, bzip2 or xz."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for mark, name in _ARCHIVES.items():
                if start.startswith(mark):
                    raise InputError(f"cannot read {path}: it is packed with {name}; unpack it")
            for mark, module in _COMPRESSIONS.items():
                if start.startswith(mark):
                    with module.open(file) as inner:
                        yield inner
                    return
            yield file
    except EOFError as error:
        raise CutOff(f"cannot read {path}: its compressed data are cut off") from error
    except (OSError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"its compressed data are damaged ({error})"
        raise InputError(f"cannot read {path}: {reason}") from error


def plain_name(path: Path) -> str:
    """Return a file's name without the ending that compression added."""
    return path.stem if path.suffix.lower() in _COMPRESSED_SUFFIXES else path.name


def text_lines(stream: io.BufferedReader) -> Iterator[str] | None:
    """Return the lines of a stream, with a newline where they had any end; ``None`` if binary."""
    encoding = _encoding(stream.peek(_SAMPLE)[:_SAMPLE])
    return None if encoding is None else _lines(stream, encoding)


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file; a binary one has none."""
    with opened(path) as stream:
        yield from text_lines(stream) or ()


def beginning(path: Path) -> str:
    """Return the text at the start of a file, to tell what it is; nothing if it cannot be read."""
    if path.is_file():
        with contextlib.suppress(InputError), opened(path) as stream:
            content = stream.read(_BEGINNING)
            if encoding := _encoding(content[:_SAMPLE]):
                return "".join(_lines(io.BytesIO(content), encoding))
    return ""


def _encoding(sample: bytes) -> str | None:
    for mark, name in _MARKS:
        if sample.startswith(mark):
            return name
    if b"\0" not in sample:
        return "utf-8"
    # Without a mark, UTF-16 shows in that every other byte of ASCII is zero.
    for name, low, high in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
        if b"\0" not in sample[low::2] and sample[high::2].count(0) > 0.4 * len(sample):
            return name
    return None


def _lines(stream: IO[bytes], encoding: str) -> Iterator[str]:
    # Numbers and symbols are ASCII, so a legacy code page can only garble a comment.
    with io.TextIOWrapper(stream, encoding, errors="replace") as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"a line is longer than {_LONGEST_LINE} characters")
            line = line.removesuffix("\x1a")  # the end of a file under DOS
            yield line if line.isascii() else line.translate(_TYPOGRAPHY)
