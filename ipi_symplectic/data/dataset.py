"""Data sets: a folder with ``dataset.json``, and a file ``trajectory-KEY.npz`` for each trajectory.

Each file is renamed into place, so writers need no lock, and a kill leaves no half of one.
"""

import contextlib
import json
import logging
import math
import mmap
import struct
import urllib.parse
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing, write_json
from ipi_symplectic.io.text import read_lines
from ipi_symplectic.mechanics.thermal import kinetic_temperature
from ipi_symplectic.potentials.attributes import restore

FORMAT = "ipi-symplectic-dataset"
VERSION = 3
MANIFEST = "dataset.json"
#: A set of version 2 may hold trajectories in this file too. It is read, and never written.
RECORDS = "trajectories.records"
#: The drift loss compares three pairs that start about this share of a long step apart.
_TRIPLE_GAP = 1 / 6
_MARK = b"\x89IPISYM\n"
#: Of a record: the mark, the lengths of its key and its content, and the CRC-32 of those two.
_HEADER = struct.Struct("<8sIQI")
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Evenly spaced frames of constant-energy dynamics in a fixed cell.

    :param numbers: (n,).
    :param masses: (n,) in u.
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param interval: between frames, in fs.
    :param positions: unwrapped, (frames, n, 3) in Å.
    :param momenta: (frames, n, 3) in √(eV·u).
    :param impulse: the integral of Σ p⊗p/m + W since the first frame, (frames, 3, 3) in eV·fs;
        ``None`` where the virial is not known.
    :param attributes: the ``info`` and the per-atom arrays that the potential was given, as JSON.
    :param energy: potential and kinetic, in eV; ``None`` where it is not known.
    """

    numbers: np.ndarray
    masses: np.ndarray
    cell: np.ndarray
    interval: float
    positions: np.ndarray
    momenta: np.ndarray
    impulse: np.ndarray | None = None
    attributes: str = ""
    energy: float | None = None

    @classmethod
    def from_frames(
        cls,
        numbers: np.ndarray,
        masses: np.ndarray,
        cell: np.ndarray,
        interval: float,
        frames: Any,
        attributes: str = "",
    ) -> "Trajectory":
        """Gather frames of positions, momenta and impulse. The last may be NaN."""
        positions, momenta, impulse = map(np.array, zip(*frames, strict=True))
        known = cell.any(axis=1).all() and np.isfinite(impulse).all()
        known_impulse = impulse if known else None
        return cls(numbers, masses, cell, interval, positions, momenta, known_impulse, attributes)

    def structure(self, frame: int) -> Atoms:
        """Return a frame, without momenta, as the potential saw it."""
        cell, positions = self.cell, self.positions[frame]
        atoms = Atoms(self.numbers, positions, masses=self.masses, cell=cell, pbc=cell.any(axis=1))
        return restore(atoms, self.attributes)

    def substeps(self, timestep: float) -> int:
        """Return the number of frames from the start of a pair to its end."""
        substeps = round(timestep / self.interval)
        if substeps < 1 or not math.isclose(substeps * self.interval, timestep, rel_tol=1e-4):
            raise InputError(
                f"the time step must be a multiple of the {self.interval:g} fs between frames, "
                f"got {timestep:g} fs"
            )
        if substeps >= len(self.positions):
            raise InputError(
                f"a trajectory of {len(self.positions)} frames, {self.interval:g} fs apart, is "
                f"shorter than one step of {timestep:g} fs; use longer ones"
            )
        return substeps

    def serves(self, timestep: float) -> bool:
        """Say whether two of the frames are this time step apart."""
        try:
            self.substeps(timestep)
        except InputError:
            return False
        return True

    def temperatures(self) -> np.ndarray:
        """Return the kinetic temperature of each frame in K."""
        return kinetic_temperature(self.momenta, self.masses)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Trajectories, the long step in fs that they were made for, and how they were made."""

    timestep: float
    trajectories: list[Trajectory]
    origin: dict[str, Any]


def triple_gap(substeps: int) -> int:
    """Return the frames between the pairs that the drift loss compares, or 0 if none fits.

    A trajectory serves that loss if it is longer than one long step by twice this many frames.
    """
    gap = max(1, round(_TRIPLE_GAP * substeps))
    return gap if gap <= 2 * _TRIPLE_GAP * substeps else 0


class DatasetWriter:
    """Adds trajectories to a data set, which it makes if the folder holds none.

    A trajectory is in the set once :meth:`append` returns, and a kill at any moment leaves a valid
    set. Several processes may add to one set. No file is kept open, so there is nothing to close.

    :param timestep: the long step in fs; that of an existing set must be the same.
    :param origin: how a new set is made; an existing one keeps its own.
    """

    def __init__(self, folder: Path, timestep: float, origin: dict[str, Any]) -> None:
        manifest = read_manifest(folder) if (folder / MANIFEST).exists() else None
        if manifest is None:
            write_manifest(folder, timestep, origin)
        elif not math.isclose(manifest["timestep"], timestep, rel_tol=1e-4):
            raise InputError(
                f"{folder} is a data set for steps of {manifest['timestep']:g} fs, not "
                f"{timestep:g} fs; choose another folder"
            )
        elif manifest["version"] < VERSION:
            write_manifest(folder, manifest["timestep"], manifest["origin"])
        self._folder = folder
        self._older = {key for key, _ in _read_records(folder / RECORDS)}
        self._older |= {_key(path) for path in folder.glob("trajectory-added-*.npz")}

    def keys(self) -> set[str]:
        """Return the keys of the sound trajectories, whichever process has added them."""
        return {key for key, _ in read_added(self._folder)}

    def append(self, trajectory: Trajectory, key: str | None = None) -> bool:
        """Add a trajectory, unless the set has a sound one of this key; say whether it was added.

        If two writers add one key at the same moment, the later one's trajectory stays.
        """
        key = uuid.uuid4().hex if key is None else key
        path = _path(self._folder, key)
        if key in self._older:
            return False
        with contextlib.suppress(InputError):
            read_trajectory(path)
            return False
        write_trajectory(path, trajectory)
        return True


def _path(folder: Path, key: str) -> Path:
    return folder / f"trajectory-{urllib.parse.quote(key, safe='')}.npz"


def _files(folder: Path) -> list[Path]:
    return sorted(folder.glob("trajectory-*.npz"))


def _key(path: Path) -> str:
    """Version 2 put ``added-`` before some keys."""
    return urllib.parse.unquote(path.stem.removeprefix("trajectory-").removeprefix("added-"))


def own_files(folder: Path) -> list[Path]:
    """Return the files in a folder that belong to a data set, with the manifest last."""
    names = ("trajectory-*.npz", "unfinished-*.npz", RECORDS, MANIFEST)
    return [path for name in names for path in folder.glob(name)]


def trajectory_path(folder: Path, index: int) -> Path:
    """Return the file of the trajectory whose key is this number."""
    return _path(folder, f"{index:04d}")


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Store a trajectory. Frames are kept in float32: 2e-6 Å is far below any model's error."""
    text = np.frombuffer(trajectory.attributes.encode(), np.uint8)
    fields = vars(trajectory) | {"attributes": text if len(text) else None}
    arrays: dict[str, Any] = {
        name: np.asarray(value, np.float32 if name in ("positions", "momenta") else None, order="C")
        for name, value in fields.items()
        if value is not None
    }
    with replacing(path) as temporary:
        np.savez(temporary, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read an ``.npz`` file whole, without unpickling anything."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}); delete it and generate again") from error


def read_trajectory(path: Path) -> Trajectory:
    """Read a trajectory, in float64."""
    return _trajectory(read_arrays(path), path)


def read_added(folder: Path) -> Iterator[tuple[str, Trajectory]]:
    """Yield each trajectory with its key. A damaged one is left out, to be added again."""
    yield from _recorded(folder)
    for path in _files(folder):
        try:
            yield _key(path), read_trajectory(path)
        except InputError:
            _LOG.warning("%s is damaged, and is left out", path)


def _recorded(folder: Path) -> Iterator[tuple[str, Trajectory]]:
    path = folder / RECORDS
    for key, content in _read_records(path):
        try:
            arrays = safetensors.numpy.load(content)
        except safetensors.SafetensorError as error:
            raise InputError(f"{path} is damaged ({error}); restore it from a copy") from error
        yield key, _trajectory(arrays, path)


def _trajectory(arrays: dict[str, np.ndarray], path: Path) -> Trajectory:
    try:
        frames = [arrays[name].astype(np.float64) for name in ("positions", "momenta")]
        system = arrays["numbers"], arrays["masses"], arrays["cell"], float(arrays["interval"])
    except KeyError as error:
        raise InputError(f"{path} lacks the array {error}; delete it and generate again") from error
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path} holds NaN or infinity; delete it and generate again")
    attributes = bytes(arrays.get("attributes", b"")).decode()
    energy = float(arrays["energy"]) if "energy" in arrays else None
    return Trajectory(*system, frames[0], frames[1], arrays.get("impulse"), attributes, energy)


def write_manifest(folder: Path, timestep: float, origin: dict[str, Any]) -> None:
    """Mark a folder as a data set."""
    manifest = {"format": FORMAT, "version": VERSION, "timestep": timestep, "origin": origin}
    write_json(folder / MANIFEST, manifest)


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read and check a data set's ``dataset.json``."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} is not a data set: it has no {MANIFEST}; make one with "
            "`i-pi-symplectic generate` or `i-pi-symplectic import`"
        )
    try:
        manifest = json.loads("".join(read_lines(path)))
        known = manifest["format"] == FORMAT and manifest["timestep"] > 0 and "origin" in manifest
        version = int(manifest["version"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}); restore it from a copy") from error
    if version > VERSION:
        raise InputError(
            f"{folder} has format version {version}, but this release reads up to {VERSION}; "
            "upgrade ipi-symplectic"
        )
    if not known:
        raise InputError(f"{path} does not describe an ipi-symplectic data set")
    return manifest


def read_dataset(folder: str | Path) -> Dataset:
    """Read the finished trajectories of a data set."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    stored = list(_recorded(folder))
    stored += [(_key(path), read_trajectory(path)) for path in _files(folder)]
    # Processes finish in any order, and the same data must always train to the same model.
    stored.sort(key=lambda pair: (len(pair[0]), pair[0]))
    trajectories = [trajectory for _, trajectory in stored]
    if not trajectories:
        raise InputError(
            f"{folder} has no finished trajectory; run the command that makes it again"
        )
    return Dataset(manifest["timestep"], trajectories, manifest["origin"])


def _read_records(path: Path) -> Iterator[tuple[str, bytes]]:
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
