"""The files through which a run and its mends pass, all named after the prefix of its outputs."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.io.atomic import checksum, read_json, replacing, write_json
from ipi_symplectic.monitor.supervisor import Lapse

#: ``run`` sets this for an i-PI whose model it can mend.
MENDING_VARIABLE = "IPI_SYMPLECTIC_MENDING"
#: The column of a failure's file that marks the atoms to blame.
NOVEL = "novel"
#: Under a barostat, a mend learns these factors on the volume, since melting adds a tenth.
_MOVING_VOLUMES = "0.94,1,1.1"
_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Mend:
    """One mend of a run.

    :param step: in which the run failed, for this ``cause``.
    :param resumed: the steps that it kept.
    :param earlier: the model that failed, and ``model`` the one with which it went on.
    :param calls: of the potential, and ``seconds`` the wall time.
    """

    step: int
    resumed: int
    cause: str
    earlier: str
    model: str
    calls: int
    seconds: float

    def __str__(self) -> str:
        return (
            f"in step {self.step}, {self.cause}. The run went on from step {self.resumed} with "
            f"{Path(self.model).name}, which took {self.calls} calls and {self.seconds:.0f} s"
        )


@dataclasses.dataclass(frozen=True)
class Setback:
    """What an i-PI that has stopped for a mend leaves to ``run``.

    :param origin: as in :class:`ModelInfo`.
    :param states: the options of ``mend`` that name its temperatures and volumes.
    :param checkpoint: the text of the last state that it can vouch for, after ``resumed`` steps.
    :param lengths: in bytes, of each output file at that state.
    :param repeat: the model's steps in one of the run's.
    """

    step: int
    cause: str
    origin: str
    states: list[str]
    resumed: int
    checkpoint: str
    lengths: dict[str, int]
    repeat: int


@dataclasses.dataclass(frozen=True)
class MendFiles:
    """The files of the run whose outputs begin with ``stem``."""

    stem: Path

    @property
    def failure(self) -> Path:
        """The state in which the run has failed."""
        return self._named("failure.extxyz")

    @property
    def pending(self) -> Path:
        """A :class:`Setback` that has not been mended yet."""
        return self._named("setback.json")

    def next_model(self, resuming: bool = False) -> Path:
        """Return the name of a new mended model, or else of the last if that is unfinished."""
        paths = (self._named(f"mended-{number}.safetensors") for number in itertools.count(1))
        last = None
        while (path := next(paths)).exists() or path.with_suffix(".learn").exists():
            last = path
        return last if resuming and last and not last.exists() else path

    def mends(self) -> list[Mend]:
        """Return those of the run so far."""
        record = read_json(self._named("mends.json"), _VERSION, "mends")
        return [Mend(**each) for each in record.get("mends", ())]

    def write_mends(self, mends: list[Mend]) -> None:
        """Record all those of the run."""
        if mends or self.mends():
            listed = [dataclasses.asdict(mend) for mend in mends]
            write_json(self._named("mends.json"), {"version": _VERSION, "mends": listed})

    def setback(self) -> tuple[Setback, dict[str, Any]] | None:
        """Return the pending one, and what ``run`` has noted with it."""
        record = read_json(self.pending, _VERSION, "setback")
        return (Setback(**record["setback"]), record["notes"]) if record else None

    def write_setback(self, setback: Setback, **notes: Any) -> None:
        """Leave a setback pending."""
        record = {"version": _VERSION, "setback": dataclasses.asdict(setback), "notes": notes}
        write_json(self.pending, record)

    def write_failure(self, atoms: Atoms) -> bool:
        """Write the state from which a mend learns, and say whether it was there already."""
        before = checksum(self.failure)
        with replacing(self.failure) as temporary:
            atoms.write(temporary, format="extxyz")
        return checksum(self.failure) == before

    def _named(self, ending: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}.{ending}")


def failed_state(lapse: Lapse, atoms: Atoms | None = None) -> Atoms:
    """Return the atoms of a lapse, with those to blame marked.

    :param atoms: the same with their ``info`` and arrays, if those are known.
    """
    request = lapse.request
    if atoms is None:
        cell = np.asarray(request.cell)
        atoms = Atoms(request.numbers, masses=request.masses, cell=cell, pbc=cell.any(axis=1))
    atoms = atoms.copy()
    atoms.set_constraint()
    atoms.positions = request.positions
    atoms.set_momenta(request.momenta)
    atoms.arrays[NOVEL] = np.isin(range(len(atoms)), lapse.atoms).astype(int)
    return atoms


def state_options(lapse: Lapse) -> list[str]:
    """Return the options of ``mend`` that name the temperatures, beads and volumes to learn."""
    words = ["--temperatures", ",".join(f"{kelvin:.0f}" for kelvin in lapse.temperatures)]
    words += ["--beads", str(lapse.beads)] if lapse.beads > 1 else []
    return [*words, "--volumes", _MOVING_VOLUMES] if lapse.has_barostat else words
