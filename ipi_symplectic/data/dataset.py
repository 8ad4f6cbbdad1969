"""Data sets: a folder with ``dataset.json`` and one ``.npz`` file for each trajectory."""

import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.io.text import decode, read_bytes
from ipi_symplectic.units import KB

FORMAT = "ipi-symplectic-dataset"
VERSION = 1
MANIFEST = "dataset.json"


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
    """

    numbers: np.ndarray
    masses: np.ndarray
    cell: np.ndarray
    interval: float
    positions: np.ndarray
    momenta: np.ndarray
    impulse: np.ndarray | None = None

    def lag(self, timestep: float) -> int:
        """Return the number of frames from the start of a pair to its end."""
        lag = round(timestep / self.interval)
        if lag < 1 or not math.isclose(lag * self.interval, timestep, rel_tol=1e-4):
            raise InputError(
                f"the time step must be a multiple of the {self.interval:g} fs between frames, "
                f"got {timestep:g} fs"
            )
        if lag >= len(self.positions):
            raise InputError(
                f"a trajectory of {len(self.positions)} frames, {self.interval:g} fs apart, is "
                f"shorter than one step of {timestep:g} fs; use longer ones"
            )
        return lag

    def temperatures(self) -> np.ndarray:
        """Return the kinetic temperature of each frame in K."""
        return (self.momenta**2 / self.masses[:, None]).mean(axis=(1, 2)) / KB


@dataclass(frozen=True, eq=False)
class Dataset:
    """Trajectories, the long step in fs that they were made for, and how they were made."""

    timestep: float
    trajectories: list[Trajectory]
    origin: dict[str, Any]


def trajectory_path(folder: Path, index: int) -> Path:
    """Return where a data set keeps the trajectory of this number."""
    return folder / f"trajectory-{index:04d}.npz"


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Store a trajectory. Frames are kept in float32: 2e-6 Å is far below any model's error."""
    arrays: dict[str, Any] = {
        name: value for name, value in vars(trajectory).items() if value is not None
    }
    for name in ("positions", "momenta"):
        arrays[name] = arrays[name].astype(np.float32)
    with replacing(path) as temporary:
        np.savez_compressed(temporary, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read an ``.npz`` file whole, without unpickling anything."""
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}); delete it and generate again") from error


def read_trajectory(path: Path) -> Trajectory:
    """Read one trajectory of a data set, in float64."""
    arrays = read_arrays(path)
    try:
        trajectory = Trajectory(
            numbers=arrays["numbers"],
            masses=arrays["masses"],
            cell=arrays["cell"],
            interval=float(arrays["interval"]),
            positions=arrays["positions"].astype(np.float64),
            momenta=arrays["momenta"].astype(np.float64),
            impulse=arrays.get("impulse"),
        )
    except KeyError as error:
        raise InputError(f"{path} lacks the array {error}; delete it and generate again") from error
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path} holds NaN or infinity; delete it and generate again")
    return trajectory


def write_manifest(folder: Path, timestep: float, origin: dict[str, Any]) -> None:
    """Mark a folder as a data set."""
    manifest = {"format": FORMAT, "version": VERSION, "timestep": timestep, "origin": origin}
    with replacing(folder / MANIFEST) as temporary:
        temporary.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read and check a data set's ``dataset.json``."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{folder} is not a data set: it has no {MANIFEST}; make one with "
            "`i-pi-symplectic generate` or `i-pi-symplectic import`"
        )
    try:
        manifest = json.loads(decode(read_bytes(path)) or "")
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
    paths = sorted(folder.glob("trajectory-*.npz"))
    if not paths:
        raise InputError(f"{folder} has no finished trajectory; run its generate command again")
    return Dataset(manifest["timestep"], [read_trajectory(p) for p in paths], manifest["origin"])
