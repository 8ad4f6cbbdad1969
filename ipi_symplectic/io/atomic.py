"""Writing files so that a kill never leaves half of one, and a user's own are never replaced."""

import contextlib
import fcntl
import hashlib
import json
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ipi_symplectic.errors import InputError

#: Characters of a file's name that the temporary one keeps, so that it is never too long.
_NAME_END = 50
#: The checksums by which a command knows those of its files whose content cannot tell.
_SUMS = ".ipi-symplectic-files.json"
_SUMS_VERSION = 1


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` if the block ends without error."""
    if not path.name:
        raise InputError(f"cannot write {path}: it is a folder")
    # Not the process's number, which threads share, and so may processes on different nodes.
    temporary = path.with_name(f".{secrets.token_hex(6)}.{path.name[-_NAME_END:]}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            temporary.replace(path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full, read-only or impossible place into one line that names ``path``."""
    try:
        yield
    except OSError as error:
        in_the_way = isinstance(error, FileExistsError | NotADirectoryError)
        reason = "a file stands where a folder must be" if in_the_way else error.strerror or error
        raise InputError(f"cannot write {path}: {reason}") from error


@contextlib.contextmanager
def sole_use(folder: Path, refusal: str) -> Iterator[bool]:
    """Make a folder and claim it for the block; yield whether its file system has locks.

    :raises InputError: with ``refusal``, if another process has claimed it.
    """
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            locked = True
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError:
            locked = False
        yield locked
    finally:
        os.close(handle)


def read_json(path: Path, version: int, key: str) -> dict[str, Any]:
    """Return a record of this version that has ``key``; nothing if the file is something else."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(path.read_bytes())
        if record["version"] == version and key in record:
            return record
    return {}


def write_json(path: Path, record: dict[str, Any]) -> None:
    """Write a record whole, or not at all."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def refuse_to_replace(path: Path, force: bool, is_own: Callable[[Path], bool]) -> None:
    """Refuse an output path that holds something which the command did not make.

    :param is_own: says whether the existing file or folder is one of the command's own outputs.
    """
    if not force and os.path.lexists(path) and not is_own(path):
        raise InputError(
            f"{path} exists and was not made by this command; choose another name, or give "
            "--force to replace it"
        )


@contextlib.contextmanager
def owning(folder: Path, names: Sequence[str], force: bool) -> Iterator[None]:
    """Let a block write these files, if they are missing or as an earlier such block left them."""
    sums = _read_sums(folder)
    for name in names:
        refuse_to_replace(folder / name, force, lambda path: sums.get(path.name) == checksum(path))
    before = {name: checksum(folder / name) for name in names}
    try:
        yield
    finally:
        after = {name: checksum(folder / name) for name in names}
        if written := {name: value for name, value in after.items() if value != before[name]}:
            sums = _read_sums(folder) | written
            write_json(folder / _SUMS, {"version": _SUMS_VERSION, "sha256": sums})


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file; nothing if the path names none."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _read_sums(folder: Path) -> dict[str, str]:
    sums = read_json(folder / _SUMS, _SUMS_VERSION, "sha256").get("sha256")
    return sums if isinstance(sums, dict) else {}
