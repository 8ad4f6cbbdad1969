"""Telling the plain files that a command wrote from those of the user, who may have edited them."""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from ipi_symplectic.io.atomic import refuse_to_replace, replacing

_RECORD = ".ipi-symplectic-files.json"
_VERSION = 1


@contextlib.contextmanager
def owning(folder: Path, names: Sequence[str], force: bool) -> Iterator[None]:
    """Let a block write these files, if they are missing or as an earlier such block left them."""
    sums = _read_record(folder)
    for name in names:
        refuse_to_replace(folder / name, force, lambda path: sums.get(path.name) == _checksum(path))
    before = {name: _checksum(folder / name) for name in names}
    try:
        yield
    finally:
        after = {name: _checksum(folder / name) for name in names}
        if written := {name: value for name, value in after.items() if value != before[name]}:
            with replacing(folder / _RECORD) as temporary:
                temporary.write_text(
                    json.dumps({"version": _VERSION, "sha256": _read_record(folder) | written})
                )


def _checksum(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _read_record(folder: Path) -> dict[str, str]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / _RECORD).read_bytes())
        if record["version"] == _VERSION:
            return dict(record["sha256"])
    return {}
