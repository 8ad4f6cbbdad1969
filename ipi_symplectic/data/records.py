"""Reading the one file of records in which a data set of version 2 keeps its trajectories."""

import logging
import mmap
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from ipi_symplectic.errors import InputError

_MARK = b"\x89IPISYM\n"
#: The mark, the lengths of the key and of the content, and the CRC-32 of those two together.
_HEADER = struct.Struct("<8sIQI")
_LOG = logging.getLogger(__name__)


def read_records(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the key and the content of each whole record, and warn of damaged ones between them."""
    if not path.exists() or not path.stat().st_size:
        return
    try:
        with path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    start = last_end = 0
    with data:
        while 0 <= (start := data.find(_MARK, start)) <= len(data) - _HEADER.size:
            _, key_size, content_size, checksum = _HEADER.unpack_from(data, start)
            end = start + _HEADER.size + key_size + content_size
            if end > len(data) or zlib.crc32(body := data[start + _HEADER.size : end]) != checksum:
                start += 1
                continue
            if start > last_end:
                _LOG.warning("a damaged record in %s is left out", path)
            yield body[:key_size].decode(errors="replace"), body[key_size:]
            start = last_end = end
