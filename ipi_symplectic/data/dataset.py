"""Data sets: a folder with ``dataset.json`` and trajectories.

Version 1 has one ``.npz`` file for each trajectory. Version 2 may also hold any number of them in
one file of records, to which :class:`DatasetWriter` adds.
"""

import json
import math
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

from ipi_symplectic.data.records import NoLocks, RecordFile, read_records
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing, write_json
from ipi_symplectic.io.text import read_lines
from ipi_symplectic.potentials.attributes import restore
from ipi_symplectic.units import KB

FORMAT = "ipi-symplectic-dataset"
VERSION = 2
MANIFEST = "dataset.json"
RECORDS = "trajectories.records"
#: The start of the name of a trajectory that was added on a file system without locks.
_ADDED = "trajectory-added-"
#: The drift loss compares three pairs that start about this share of a long step apart.
_TRIPLE_GAP = 1 / 6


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
        system = numbers, masses, cell, interval
        return cls(*system, positions, momenta, impulse if known else None, attributes)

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
        return (self.momenta**2 / self.masses[:, None]).mean(axis=(1, 2)) / KB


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
            write_manifest(folder, timestep, origin, VERSION)
        elif not math.isclose(manifest["timestep"], timestep, rel_tol=1e-4):
            raise InputError(
                f"{folder} is a data set for steps of {manifest['timestep']:g} fs, not "
                f"{timestep:g} fs; choose another folder"
            )
        elif manifest["version"] < VERSION:
            write_manifest(folder, manifest["timestep"], manifest["origin"], VERSION)
        self._folder, self._records = folder, RecordFile(folder / RECORDS)

    def keys(self) -> set[str]:
        """Return the keys of the trajectories that have been added, by any process."""
        return self._records.keys() | set(_added_files(self._folder))

    def append(self, trajectory: Trajectory, key: str | None = None) -> bool:
        """Add a trajectory, unless the set has one of this key; return whether it was added."""
        key = uuid.uuid4().hex if key is None else key
        path = self._folder / f"{_ADDED}{urllib.parse.quote(key, safe='')}.npz"
        if path.exists():
            return False
        try:
            return self._records.append(key, safetensors.numpy.save(_arrays(trajectory)))
        except NoLocks:
            write_trajectory(path, trajectory)
            return True


def _added_files(folder: Path) -> dict[str, Path]:
    paths = sorted(folder.glob(f"{_ADDED}*.npz"))
    return {urllib.parse.unquote(path.stem.removeprefix(_ADDED)): path for path in paths}


def own_files(folder: Path) -> list[Path]:
    """Return the files in a folder that belong to a data set, with the manifest last."""
    names = ("trajectory-*.npz", "unfinished-*.npz", RECORDS, MANIFEST)
    return [path for name in names for path in folder.glob(name)]


def trajectory_path(folder: Path, index: int) -> Path:
    """Return where a data set keeps the trajectory of this number, if in a file of its own."""
    return folder / f"trajectory-{index:04d}.npz"


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Store a trajectory in a file of its own."""
    with replacing(path) as temporary:
        np.savez_compressed(temporary, **_arrays(trajectory))


def _arrays(trajectory: Trajectory) -> dict[str, Any]:
    """Frames are kept in float32: 2e-6 Å is far below any model's error."""
    text = (
        np.frombuffer(trajectory.attributes.encode(), np.uint8) if trajectory.attributes else None
    )
    return {
        name: np.asarray(value, np.float32 if name in ("positions", "momenta") else None, order="C")
        for name, value in (vars(trajectory) | {"attributes": text}).items()
        if value is not None
    }


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read an ``.npz`` file whole, without unpickling anything."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}); delete it and generate again") from error


def read_trajectory(path: Path) -> Trajectory:
    """Read a trajectory from a file of its own, in float64."""
    return _trajectory(read_arrays(path), path)


def read_added(folder: Path) -> Iterator[tuple[str, Trajectory]]:
    """Yield the key and the trajectory of all that :class:`DatasetWriter` has added."""
    path = folder / RECORDS
    for record in read_records(path):
        try:
            arrays = safetensors.numpy.load(record.content)
        except safetensors.SafetensorError as error:
            raise InputError(f"{path} is damaged ({error}); restore it from a copy") from error
        yield record.key, _trajectory(arrays, path)
    for key, own in _added_files(folder).items():
        yield key, read_trajectory(own)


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


def write_manifest(folder: Path, timestep: float, origin: dict[str, Any], version: int = 1) -> None:
    """Mark a folder as a data set. One with no file of records stays at version 1."""
    manifest = {"format": FORMAT, "version": version, "timestep": timestep, "origin": origin}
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
    numbered = set(folder.glob("trajectory-*.npz")) - set(_added_files(folder).values())
    trajectories = [read_trajectory(path) for path in sorted(numbered)]
    # Processes finish in any order, and the same data must always train to the same model.
    added = sorted(dict(read_added(folder)).items(), key=lambda pair: (len(pair[0]), pair[0]))
    trajectories += [trajectory for _, trajectory in added]
    if not trajectories:
        raise InputError(
            f"{folder} has no finished trajectory; run the command that makes it again"
        )
    return Dataset(manifest["timestep"], trajectories, manifest["origin"])
