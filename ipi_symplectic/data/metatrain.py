"""A data set as the files and options that metatrain needs for the paper's own architecture."""

from pathlib import Path
from typing import Any

import ase.io
import yaml
from ase import Atoms
from ase.data import atomic_masses

from ipi_symplectic.data import selection
from ipi_symplectic.data.dataset import Trajectory, read_dataset
from ipi_symplectic.io.atomic import owning, replacing
from ipi_symplectic.models.validity import MASS_TOLERANCE

_VALIDATION = 0.1
#: The paper's weight on the error of Δq in Å, against that of Δp in √(eV·u).
_POSITION_WEIGHT = 50.0


def write_metatrain_files(data: Path, folder: Path, force: bool = False) -> list[Path]:
    """Write frames and options for both architectures; return the two options files.

    :param force: replace files that were edited, or come from elsewhere.
    """
    endings = (".yaml", "-training.extxyz", "-validation.extxyz")
    with owning(
        folder, [name + end for name in ("direct", "symplectic") for end in endings], force
    ):
        return _write(data, folder)


def _write(data: Path, folder: Path) -> list[Path]:
    dataset = read_dataset(data)
    parts = selection.split(dataset.trajectories, _VALIDATION, dataset.timestep, seed=0)
    # metatrain 2026.3 stops before its final evaluation if it is given masses, so it gets only
    # those that it needs.
    masses, written = selection.element_masses(dataset.trajectories), []
    isotopes = {z: m for z, m in masses.items() if abs(m / atomic_masses[z] - 1) > MASS_TOLERANCE}
    for name, architecture in [("direct", "flashmd"), ("symplectic", "flashmd_symplectic")]:
        files = [f"{name}-{part}.extxyz" for part in ("training", "validation")]
        for file, trajectories in zip(files, parts, strict=True):
            frames = _direct_frames if name == "direct" else _midpoint_frames
            with replacing(folder / file) as temporary:
                ase.io.write(
                    temporary, [a for t in trajectories for a in frames(t, dataset.timestep)]
                )
        training: dict[str, Any] = {"timestep": dataset.timestep, "batch_size": 4}
        if isotopes:
            training["masses"] = isotopes
        if name == "symplectic":
            # Δq and Δp are derivatives of one function; scaling each by itself would break that.
            training["scale_targets"] = False
            training["loss"] = {
                "position": {"type": "mae", "weight": _POSITION_WEIGHT},
                "momentum": {"type": "mae", "weight": 1.0},
            }
        options = {
            "architecture": {"name": f"experimental.{architecture}", "training": training},
            "training_set": _section(files[0]),
            "validation_set": _section(files[1]),
        }
        written.append(folder / f"{name}.yaml")
        with replacing(written[-1]) as temporary:
            temporary.write_text(yaml.safe_dump(options, sort_keys=False))
    return written


def _section(file: str) -> dict[str, Any]:
    def vector() -> dict[str, Any]:
        return {"type": {"cartesian": {"rank": 1}}, "sample_kind": "atom"}

    return {
        "systems": {"read_from": file, "length_unit": "angstrom"},
        "targets": {
            "position": {"key": "target_q", "quantity": "length", "unit": "angstrom"} | vector(),
            "momentum": {"key": "target_p", "quantity": "momentum", "unit": "(eV*u)^(1/2)"}
            | vector(),
        },
    }


def _pairs(trajectory: Trajectory, timestep: float) -> list[tuple[Any, ...]]:
    """Return q, p, q′ and p′ of the pairs that start half a step or more apart."""
    count, q, p = trajectory.substeps(timestep), trajectory.positions, trajectory.momenta
    every = (count + 1) // 2
    return list(zip(q[::every], p[::every], q[count::every], p[count::every], strict=False))


def _frame(trajectory: Trajectory, *arrays: Any) -> Atoms:
    cell = trajectory.cell
    atoms = Atoms(trajectory.numbers, arrays[0], momenta=arrays[1], cell=cell, pbc=cell.any(axis=1))
    atoms.arrays |= {"target_q": arrays[2], "target_p": arrays[3]}
    return atoms


def _direct_frames(trajectory: Trajectory, timestep: float) -> list[Atoms]:
    """Each pair and, as in the paper, its time reverse."""
    return [
        _frame(trajectory, *arrays)
        for q, p, q1, p1 in _pairs(trajectory, timestep)
        for arrays in [(q, p, q1, p1), (q1, -p1, q, -p)]
    ]


def _midpoint_frames(trajectory: Trajectory, timestep: float) -> list[Atoms]:
    """Every other pair is reversed, so that the network learns S³ at both signs of p̄."""
    return [
        _frame(trajectory, (q + q1) / 2, (-1) ** k * (p + p1) / 2, (-1) ** k * (q1 - q), p1 - p)
        for k, (q, p, q1, p1) in enumerate(_pairs(trajectory, timestep))
    ]
