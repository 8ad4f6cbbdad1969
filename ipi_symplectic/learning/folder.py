"""The folder in which ``learn`` keeps its state, so that it can go on after a kill."""

import contextlib
import dataclasses
import itertools
import json
import shutil
import time
import types
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.io.atomic import replacing, sole_use, write_json, writing
from ipi_symplectic.learning.planning import LONGEST_PERIOD, small_step
from ipi_symplectic.learning.state import Attempt, Plan, Round, State, Survey
from ipi_symplectic.models.storage import read_stored

FORMAT = "ipi-symplectic-learn"
VERSION = 4
#: Holds what the running action would otherwise lose in a kill. It is no part of the format.
UNFINISHED = "unfinished"
_RECORD = "learn.json"
_REMEDY = "choose another output, or give --force to start afresh there"


@dataclasses.dataclass
class Folder:
    """A folder that is in use.

    :param request: what must be the same to resume.
    :param began: when the work would have begun on this clock, had it never been interrupted.
    """

    path: Path
    request: dict[str, Any]
    state: State
    began: float

    @property
    def seconds(self) -> float:
        """The wall time of all commands so far."""
        return time.monotonic() - self.began

    def save(self) -> None:
        """Write the state."""
        record = {"format": FORMAT, "version": VERSION, "request": self.request}
        record |= {"seconds": self.seconds, "state": dataclasses.asdict(self.state)}
        write_json(self.path / _RECORD, record)

    def finish_action(self) -> None:
        """Count an action whose result is in the state."""
        self.state.actions += 1
        self.save()
        shutil.rmtree(self.path / UNFINISHED, ignore_errors=True)

    def write_arrays(self, name: str, arrays: dict[str, Any]) -> str:
        """Write a file, and return its name."""
        with replacing(self.path / name) as temporary:
            np.savez(temporary, **arrays)
        return name


@contextlib.contextmanager
def open_folder(
    path: Path,
    request: dict[str, Any],
    kind: str,
    force: bool,
    objection: Callable[[dict[str, Any], dict[str, Any]], str | None],
) -> Iterator[Folder]:
    """Go on with a folder that was started for the same request, or else start one for a kind.

    :param objection: says from the earlier request and this one why that cannot be done.
    """
    request = json.loads(json.dumps(request))
    with writing(path):
        if force and path.is_file():
            path.unlink()
    with sole_use(path, f"another learn is using {path}; choose another output"):
        try:
            folder = _earlier(path)
        except InputError as error:
            folder = None
            _clear(path, force, str(error))
        # An error of the potential in this must not cost the labels, even under --force.
        if folder is not None and (reason := objection(folder.request, request)):
            folder = None
            kept = f"With another output, --data {path / 'data'} keeps its labels"
            remedy = f"repeat that command to resume it, or {_REMEDY}. {kept}"
            _clear(path, force, f"{path} {reason}; {remedy}")
        folder = folder or Folder(path, request, State(kind), time.monotonic())
        folder.save()
        yield folder


def _clear(path: Path, force: bool, refusal: str) -> None:
    if not force:
        raise InputError(refusal)
    with writing(path):
        for name in ("data", "tests", "states", "models", UNFINISHED):
            shutil.rmtree(path / name, ignore_errors=True)
        for name in ("calls", "failures"):
            (path / name).unlink(missing_ok=True)


def _earlier(path: Path) -> Folder | None:
    if all(entry.name.startswith(".") for entry in path.iterdir()):
        return None
    try:
        record = json.loads((path / _RECORD).read_bytes())
        if record["format"] != FORMAT:
            raise ValueError(FORMAT)
        if record["version"] <= VERSION:
            first = record["version"] == 1
            state = _of_version_1(path, record) if first else _built(State, record["state"])
            return Folder(
                path, dict(record["request"]), state, time.monotonic() - record["seconds"]
            )
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} exists and was not made by learn; {_REMEDY}") from error
    raise InputError(f"{path} was made by a later release; upgrade ipi-symplectic")


def _built(hint: Any, plain: Any) -> Any:
    """Undo ``dataclasses.asdict``, for dataclasses, lists and dicts of them, or ``None``."""
    if plain is not None and isinstance(hint, types.UnionType):
        return _built(typing.get_args(hint)[0], plain)
    if typing.get_origin(hint) is list:
        return [_built(typing.get_args(hint)[0], item) for item in plain]
    if typing.get_origin(hint) is dict:
        return {key: _built(typing.get_args(hint)[1], item) for key, item in plain.items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        return hint(**{name: _built(hints[name], plain[name]) for name in hints if name in plain})
    return plain


def _of_version_1(folder: Path, record: dict[str, Any]) -> State:
    """Return a state with the labels, the last attempt's models, and a new round to fit."""
    results = record["results"]
    state = State(results.get("kind", "implicit"))
    if "alloyed" not in results:
        return state
    given, hot = results["periods"], results["hot periods"]
    period = min(LONGEST_PERIOD, *(period for period, _ in given + hot))
    step, first = (
        small_step(period, record["request"]["timestep"]),
        min(LONGEST_PERIOD, given[0][0]),
    )
    state.survey = Survey(period, first, step, results["alloyed"], call_seconds=hot[0][1])
    labels = [label for key, label in read_added(folder / "data") if not key.startswith("seed")]
    state.label_calls = sum(len(label.positions) for label in labels)
    again = sum(name.endswith("-begun") for name in results)
    for kind, prefix in (("explicit", "explicit-"), ("implicit", "")):
        attempt, begun = Attempt(kind, again=again), f"again{again}-" if again else ""
        with contextlib.suppress(ModelError):
            for number in itertools.count():
                name = f"models/{begun}{prefix}round{number}.safetensors"
                substeps = round(read_stored(folder / name).info.timestep / step)
                attempt.rounds.append(Round(Plan(substeps), model=name))
        if attempt.rounds:
            attempt.starved_at = results.get(f"{begun}starved", 0.0)
            state.attempts = [attempt]
        if len(attempt.rounds) > 1:
            attempt.rounds.append(Round(attempt.rounds[-1].plan, afresh=True))
    return state
