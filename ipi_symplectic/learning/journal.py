"""The folder in which ``learn`` keeps each result, so that it can go on after a kill."""

import contextlib
import json
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.dataset import read_arrays
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing, sole_use, write_json, writing

FORMAT = "ipi-symplectic-learn"
VERSION = 1
_RECORD = "learn.json"
_REMEDY = "choose another output, or give --force to start afresh there"


def folder_of(model: Path) -> Path:
    """Return the folder that belongs to a model file."""
    return model.with_name(f"{model.name.removesuffix('.safetensors')}.learn")


class Journal:
    """Results by name. Each is computed once, whatever the number of calls that it takes."""

    def __init__(self, folder: Path, record: dict[str, Any]) -> None:
        self.folder, self._record = folder, record
        self._origin = time.monotonic() - record["seconds"]

    @property
    def seconds(self) -> float:
        """The wall time of all calls so far."""
        return time.monotonic() - self._origin

    def has(self, name: str) -> bool:
        """Say whether :meth:`value` knows this result."""
        return name in self._record["results"]

    def value(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return a result that JSON can hold."""
        if not self.has(name):
            self._record["results"][name] = json.loads(json.dumps(compute()))
            self.save()
        return self._record["results"][name]

    def arrays(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
        """Return a result that consists of arrays."""
        path = self.folder / "states" / f"{name}.npz"
        with contextlib.suppress(InputError):
            return read_arrays(path)
        found = compute()
        with replacing(path) as temporary:
            np.savez(temporary, **found)
        return read_arrays(path)

    def save(self) -> None:
        """Write the record."""
        write_json(self.folder / _RECORD, self._record | {"seconds": self.seconds})


@contextlib.contextmanager
def open_journal(
    folder: Path,
    request: dict[str, Any],
    force: bool,
    objection: Callable[[dict[str, Any], dict[str, Any]], str | None],
) -> Iterator[Journal]:
    """Go on with a folder that was started for the same request, or else start one.

    :param objection: says from the earlier request and this one why that cannot be done.
    """
    request = json.loads(json.dumps(request))
    with writing(folder):
        if force and folder.is_file():
            folder.unlink()
    with sole_use(folder, f"another learn is using {folder}; choose another output"):
        try:
            record = _earlier_record(folder)
        except InputError as error:
            record = None
            _clear(folder, force, str(error))
        # An error of the potential in this must not cost the labels, even under --force.
        if record is not None and (reason := objection(record["request"], request)):
            record = None
            kept = f"With another output, --data {folder / 'data'} keeps its labels"
            remedy = f"repeat that command to resume it, or {_REMEDY}. {kept}"
            _clear(folder, force, f"{folder} {reason}; {remedy}")
        new = {
            "format": FORMAT,
            "version": VERSION,
            "request": request,
            "seconds": 0,
            "results": {},
        }
        journal = Journal(folder, record or new)
        journal.save()
        yield journal


def _clear(folder: Path, force: bool, refusal: str) -> None:
    if not force:
        raise InputError(refusal)
    with writing(folder):
        for name in ("data", "tests", "states", "models"):
            shutil.rmtree(folder / name, ignore_errors=True)
        for name in ("calls", "failures"):
            (folder / name).unlink(missing_ok=True)


def _earlier_record(folder: Path) -> dict[str, Any] | None:
    if all(path.name.startswith(".") for path in folder.iterdir()):
        return None
    try:
        record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
        if record["format"] != FORMAT or not {"seconds", "results"} <= set(record):
            raise ValueError(FORMAT)
        newer = record["version"] > VERSION
        record["request"] = dict(record["request"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder} exists and was not made by learn; {_REMEDY}") from error
    if newer:
        raise InputError(f"{folder} was made by a later release; upgrade ipi-symplectic")
    return record
