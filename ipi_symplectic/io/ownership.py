"""Telling the plain files that a command wrote from those of the user, who may have edited them."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from ipi_symplectic.io.atomic import read_json, refuse_to_replace, write_json

_RECORD = ".ipi-symplectic-files.json"
_VERSION = 1


@contextlib.contextmanager
def owning(folder: Path, names: Sequence[str], force: bool) -> Iterator[None]:
    """Let a block write these files, if they are missing or as an earlier such block left them."""
    sums = _read_sums(folder)
    for name in names:
        refuse_to_replace(folder / name, force, lambda path: sums.get(path.name) == _checksum(path))
    before = {name: _checksum(folder / name) for name in names}
    try:
        yield
    finally:
        after = {name: _checksum(folder / name) for name in names}
        if written := {name: value for name, value in after.items() if value != before[name]}:
            sums = _read_sums(folder) | written
            write_json(folder / _RECORD, {"version": _VERSION, "sha256": sums})


def _checksum(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _read_sums(folder: Path) -> dict[str, str]:
    sums = read_json(folder / _RECORD, _VERSION, "sha256").get("sha256")
    return sums if isinstance(sums, dict) else {}
