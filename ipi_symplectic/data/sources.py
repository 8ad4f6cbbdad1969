"""Other programs' runs as streams of positions and momenta, from one file or from a pair."""

import contextlib
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.frames import complete_frames
from ipi_symplectic.io.ipi_xml import system_that_wrote
from ipi_symplectic.io.tables import Columns, is_table, own_files, read_table
from ipi_symplectic.io.text import CutOff, plain_name
from ipi_symplectic.units import FS

#: One of the units that a file leaves open must carry the atoms this well over the first interval.
_UNIT_MISMATCH = 2.0
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImportOptions:
    """The settings of ``import``. Times are in fs.

    :param interval: between frames.
    :param calculator: gives the energies if the files do not.
    :param assume_nve: accept a trajectory whose energies are not known.
    :param masses: in u by element symbol, where the run had others than its files show.
    :param cell: lattice vectors in rows, (3, 3) in Å, for files that have none.
    :param units: the unit style of LAMMPS files that do not state it.
    :param force: replace a data set that the folder holds.
    """

    timestep: float
    interval: float
    calculator: str | None = None
    assume_nve: bool = False
    elements: Mapping[str, str] | None = None
    masses: Mapping[str, float] | None = None
    cell: np.ndarray | None = None
    units: str | None = None
    force: bool = False


@dataclass(eq=False)
class Source:
    """One run: a file with positions and, if that has no momenta, a second one that has them.

    :param first: its first frame, with the masses and the cell of the run.
    """

    path: Path
    options: ImportOptions
    first: Atoms
    motion: Path | None = None

    def note(self, text: str) -> None:
        """Tell the user what had to be assumed or left out."""
        _LOG.info("note on %s: %s", self.path, text)

    def frames(self) -> Iterator[tuple[Atoms, np.ndarray]]:
        """Yield each frame with its momenta, (n, 3) in √(eV·u)."""
        masses, own = self.first.get_masses()[:, None], self._whole_frames(self.path)
        pairs = ((atoms, atoms) for atoms in own) if self.motion is None else self._pairs(own)
        start = list(itertools.islice(pairs, 2))
        unit = self._velocity_unit([atoms for atoms, _ in start])
        for atoms, moving in itertools.chain(start, pairs):
            if not np.array_equal(moving.numbers, self.first.numbers):
                raise InputError("the atoms change from frame to frame; give one run in each file")
            if moving.info.get("holds") == "momenta":
                yield atoms, moving.arrays["momenta"]
            elif moving.has("velocities") and not moving.has("momenta"):
                yield atoms, moving.arrays["velocities"] * unit * masses
            else:
                yield atoms, moving.get_velocities() * masses

    def properties(self) -> Columns:
        """Return the columns of the run's properties file with its energies, if i-PI wrote one."""
        for path in filter(is_table, own_files(_stem(self.path)) if _is_ipi(self.first) else ()):
            with contextlib.suppress(InputError):
                if "kinetic_md" in (columns := read_table(path)):
                    return columns
        return {}

    def _whole_frames(self, path: Path) -> Iterator[Atoms]:
        count = 0
        try:
            for atoms in _frames(path, self.options):
                count += 1
                yield atoms
        except CutOff:
            self.note(f"{path} is cut off after {count} frames, and the rest is left out")

    def _pairs(self, own: Iterator[Atoms]) -> Iterator[tuple[Atoms, Atoms]]:
        assert self.motion is not None
        for pair in itertools.zip_longest(own, self._whole_frames(self.motion)):
            if any(atoms is None for atoms in pair):
                self.note(f"{self.motion} has another length; the common frames are used")
                return
            if len({(len(atoms), atoms.info.get("step")) for atoms in pair}) > 1:
                raise InputError(f"it and {self.motion} hold different steps; give both one stride")
            yield pair

    def _velocity_unit(self, start: list[Atoms]) -> float:
        """Possible units differ tenfold or more, so the atoms' first move tells which it is."""
        units = self.first.info.get("velocity_units")
        if not units or len(start) < 2 or len(start[0]) != len(start[1]):
            return 1.0
        from ase.geometry import find_mic

        move = find_mic(start[1].positions - start[0].positions, self.first.cell, self.first.pbc)[0]
        mean = (start[0].arrays["velocities"] + start[1].arrays["velocities"]) / 2
        size = (move * mean).sum() / max((mean**2).sum(), 1e-300) / (self.options.interval * FS)
        for name, unit in units.items():
            if 1 / _UNIT_MISMATCH < size / unit < _UNIT_MISMATCH:
                self.note(f"it states no unit of velocity; its motion shows {name}")
                return unit
        raise InputError(
            f"it states no unit of velocity, and its motion fits neither {' nor '.join(units)}; "
            "check --interval, and give --units for a dump of LAMMPS"
        )


def find_sources(paths: Sequence[Path], options: ImportOptions) -> list[Source]:
    """Pair the files of positions, in order, with those of only momenta or velocities."""
    firsts = [(path, next(_frames(path, options))) for path in paths]
    motions = [
        path for path, atoms in firsts if atoms.info.get("holds", "positions") != "positions"
    ]
    sources = [Source(path, options, atoms) for path, atoms in firsts if path not in motions]
    for source in sources:
        if not (source.first.has("momenta") or source.first.has("velocities")):
            if not motions:
                raise InputError(
                    f"{source.path} has no momenta; give the file of momenta or velocities after "
                    "it, or dump vx vy vz with the positions"
                )
            source.motion = motions.pop(0)
        _set_masses(source)
        _set_cell(source)
    if motions:
        raise InputError(f"{motions[0]} has no file of positions to go with it")
    return sources


def _frames(path: Path, options: ImportOptions) -> Iterator[Atoms]:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} must be a file, since it is read more than once")
    system = system_that_wrote(_stem(path))
    elements = (system.label_elements() if system else {}) | dict(options.elements or {})
    return complete_frames(path, elements, options.units)


def _stem(path: Path) -> Path:
    """Return the prefix of i-PI's PREFIX.pos_0.xyz."""
    return path.parent / plain_name(path).rsplit(".", 2)[0]


def _is_ipi(atoms: Atoms) -> bool:
    return "holds" in atoms.info and "program" not in atoms.info


def _set_masses(source: Source) -> None:
    """i-PI's trajectories hold no masses, so they come from its checkpoint or input."""
    atoms, given = source.first, source.options.masses or {}
    symbols = atoms.get_chemical_symbols()
    if unknown := set(given) - set(symbols):
        raise InputError(f"--masses names {min(unknown)}, which {source.path} does not hold")
    if _is_ipi(atoms):
        system = system_that_wrote(_stem(source.path))
        if system is not None and system.masses is not None and len(system.masses) == len(atoms):
            # Where i-PI's table of weights was used, ASE's serves as well, as in generate.
            usual = np.isclose(system.masses, atoms.get_masses(), rtol=1e-3)
            atoms.set_masses(np.where(usual, atoms.get_masses(), system.masses))
        elif system is not None and system.node.find(".//masses") is not None and not given:
            raise InputError(
                f"the input of {source.path} sets masses, which a trajectory does not hold; keep "
                "its RESTART beside it, or give --masses"
            )
    if not atoms.has("masses") and not atoms.has("momenta") and not given:
        source.note("it holds no masses, so the standard ones are used; see --masses")
    if given:
        usual = zip(symbols, atoms.get_masses(), strict=True)
        atoms.set_masses([given.get(symbol, mass) for symbol, mass in usual])


def _set_cell(source: Source) -> None:
    atoms, cell = source.first, source.options.cell
    if cell is not None:
        if atoms.pbc.any() and not np.allclose(atoms.cell, cell, atol=1e-3):
            raise InputError(f"{source.path} has a cell of its own, which is not that of --cell")
        atoms.cell, atoms.pbc = cell, cell.any(axis=1)
    elif not atoms.cell.rank and not atoms.has("momenta"):  # Those are ASE's, which states pbc.
        raise InputError(
            f"{source.path} has no cell; give its lengths in Å with --cell, or --cell none for a "
            "cluster"
        )
    lattice = atoms.cell.array[atoms.pbc]
    if len(lattice) and np.linalg.matrix_rank(lattice, tol=1e-3) < len(lattice):
        raise InputError(f"{source.path} is periodic, but its cell is missing or flat")
