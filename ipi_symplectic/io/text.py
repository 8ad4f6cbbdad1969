"""Reading text as people save it."""

import codecs
from pathlib import Path

from ipi_symplectic.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    """Return a file's content, or say why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def decode(content: bytes) -> str | None:
    """Decode text by its byte-order mark and unify its line ends; ``None`` for binary data."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    # Numbers and symbols are ASCII, so a legacy code page can only garble a comment.
    text = content.decode(encoding, errors="replace")
    if "\0" in text:
        return None
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("−", "-")
