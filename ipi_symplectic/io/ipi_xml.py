"""i-PI's XML as a tree, to read, edit and write; its systems, and which of them wrote an output."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_comment import ipi_unit
from ipi_symplectic.io.labels import Elements, atomic_numbers, labelled, parse_elements
from ipi_symplectic.io.text import beginning, plain_name, read_lines
from ipi_symplectic.units import FS


@dataclass(frozen=True, eq=False)
class SystemNode:
    """One ``<system>`` of an input or a checkpoint, and the ``<simulation>`` around it."""

    root: Element
    node: Element

    @property
    def stem(self) -> str:
        """The start of the names of its outputs."""
        output = self.root.find("output")
        prefix = "i-pi" if output is None else output.get("prefix", "i-pi").strip()
        return "_".join(filter(None, [self.node.get("prefix", "").strip(), prefix]))

    @property
    def filenames(self) -> set[str]:
        """The ``filename`` of each output that sets one."""
        return {output.get("filename", "").strip() for output in self.root.iterfind("output/*")}

    @property
    def step(self) -> int:
        """The number of steps taken."""
        return int(self.root.findtext("step", "0"))

    @property
    def masses(self) -> np.ndarray | None:
        """(n,) in u; ``None`` in an input, unless it lists them all."""
        listed = self.node.findall("initialize/masses")
        if len(listed) == 1 and listed[0].get("mode") == "manual" and not listed[0].get("index"):
            return self._values("initialize/masses", "mass")
        return self._values("beads/m", "mass")

    @property
    def beads(self) -> int:
        """Those of each atom."""
        given = (each for each in self.node if each.tag in ("beads", "initialize"))
        return max((int(each.get("nbeads", "1")) for each in given), default=1)

    @property
    def thermostat(self) -> str:
        """The mode of the one that acts on the atoms, or nothing at constant energy."""
        dynamics = self.node.find(".//motion/dynamics")
        if dynamics is None or mode_of(dynamics) in ("", "nve"):
            return ""
        return mode_of(dynamics.find("thermostat"))

    @property
    def labels(self) -> list[str]:
        """Each atom's, in a checkpoint."""
        return self._words("beads/names")

    @property
    def pbc(self) -> tuple[bool, ...]:
        """Which lattice vectors are periodic."""
        periodic = self.node.findtext(".//symplectic/periodic", "xyz").lower()
        return tuple(axis in periodic for axis in "xyz")

    @property
    def elements(self) -> dict[str, str]:
        """What its ``<elements>`` says."""
        return parse_elements(self.node.findtext(".//symplectic/elements", ""))

    @property
    def has_state(self) -> bool:
        """Whether it holds atoms, as a checkpoint does."""
        return self.node.find("beads") is not None

    @property
    def counts(self) -> dict[str, float]:
        """The plain numbers in the ``<state>`` of ``<symplectic>``, which omits zeros."""
        found = {}
        for entry in self.node.iterfind(".//symplectic/state/*"):
            with contextlib.suppress(ValueError):
                found[entry.tag] = float(entry.text or "")
        return found

    def label_elements(self) -> dict[str, str]:
        """Return the element of each label that the masses or ``<elements>`` settle."""
        found, masses = {}, self._values("beads/m", "mass")
        for label, mass in set(
            zip(self._words("beads/names"), () if masses is None else masses, strict=False)
        ):
            with contextlib.suppress(InputError):
                found[label] = chemical_symbols[atomic_numbers([label], [mass])[0]]
        return found | self.elements

    def time(self, path: str) -> float | None:
        """Return the time that an element holds, in ps."""
        values = self._values(path, "time")
        return None if values is None else float(values[0]) / FS / 1000

    def kelvins(self, path: str) -> np.ndarray | None:
        """Return the temperatures that an element holds."""
        return self._values(path, "temperature")

    def pressures(self, path: str) -> np.ndarray | None:
        """Return the pressures that an element holds, in eV/Å³."""
        return self._values(path, "pressure")

    def atoms(self, elements: Elements = None) -> Atoms:
        """Return the state, with its masses and momenta; for a ring polymer, its centroid."""
        names, masses = self._words("beads/names"), self._values("beads/m", "mass")
        positions, cell = self._values("beads/q", "length"), self._values("cell", "length")
        if not names or masses is None or positions is None or cell is None:
            raise InputError(
                "it is an input of i-PI and holds no atoms; give the structure file that it names, "
                "or a RESTART file"
            )
        if len(masses) != len(names) or len(positions) % (3 * len(names)) or len(cell) != 9:
            raise InputError(f"its masses, positions and cell do not fit its {len(names)} names")
        centroid = positions.reshape(-1, len(names), 3).mean(axis=0)
        known = self.elements | dict(elements or {})
        atoms = labelled(names, centroid, known, masses, cell=cell.reshape(3, 3).T, pbc=self.pbc)
        momenta = self._values("beads/p", "momentum")
        if momenta is not None and len(momenta) == centroid.size:
            atoms.set_momenta(momenta.reshape(-1, 3))
        self._constrain(atoms)
        return atoms

    def _constrain(self, atoms: Atoms) -> None:
        fixed = np.zeros((len(atoms), 3), dtype=bool)
        fixed[[int(word) for word in self._words("motion/fixatoms") if word != "-1"]] = True
        fixed.flat[[int(word) for word in self._words("motion/fixatoms_dof")]] = True
        if fixed.any():
            from ase.constraints import FixAtoms, FixCartesian

            whole = fixed.all(axis=1)
            partly = [FixCartesian(k, fixed[k]) for k in np.flatnonzero(fixed.any(axis=1) & ~whole)]
            atoms.set_constraint([FixAtoms(mask=whole), *partly] if whole.any() else partly)

    def _words(self, path: str) -> list[str]:
        return re.findall(r"""[^\s,\[\]'"]+""", self.node.findtext(path, ""))

    def _values(self, path: str, dimension: str) -> np.ndarray | None:
        element, words = self.node.find(path), self._words(path)
        if element is None or not words:
            return None
        try:
            values = np.array(words, dtype=float)
        except ValueError as error:
            raise InputError(f"its <{element.tag}> must hold numbers ({error})") from error
        return values * ipi_unit(dimension, element.get("units", "atomic_unit").strip())


def mode_of(element: Element | None) -> str:
    """Return its ``mode``, or nothing if it has none or is missing."""
    return "" if element is None else element.get("mode", "").strip()


def parse_xml(lines: Iterable[str]) -> Element:
    """Return the ``<simulation>`` in the text of an input or a checkpoint."""
    try:
        return ElementTree.fromstring("".join(lines).lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"its XML is damaged or cut off ({error})") from error


def read_systems(lines: Iterable[str]) -> list[SystemNode]:
    """Return the systems in that text."""
    root = parse_xml(lines)
    return [SystemNode(root, node) for node in root.iterfind("system")]


def tag(name: str, /, *content: object, **attributes: object) -> Element:
    """Return an element that holds others, or one value. Whatever is ``None`` is left out."""
    element = Element(name, {key: str(x) for key, x in attributes.items() if x is not None})
    for part in content:
        if isinstance(part, Element):
            element.append(part)
        elif part is not None:
            element.text = f" {part} "
    return element


def xml_text(root: Element) -> str:
    """Indent a tree, and return it as the text of a file."""
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def is_ipi_xml(text: str) -> bool:
    """Say whether this is the start of an input or a checkpoint."""
    return text.lstrip().startswith("<") and "<simulation" in text


def system_that_wrote(stem: Path) -> SystemNode | None:
    """Return the system, in the files beside some outputs, whose prefix is theirs.

    RESTART is preferred, then other checkpoints from the latest step down, and inputs last.
    """
    found = []
    for path in sorted(stem.parent.glob("[!#.]*")):
        if not plain_name(path).endswith("xyz") and is_ipi_xml(beginning(path)):
            with contextlib.suppress(ValueError):
                found += [
                    ((not system.has_state, path.name != "RESTART", -system.step), system)
                    for system in read_systems(read_lines(path))
                    if system.stem == stem.name
                ]
    return min(found, key=lambda entry: entry[0])[1] if found else None
