"""An ordinary input of i-PI, turned into one with learned steps for the same simulated time."""

import copy
import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing
from ipi_symplectic.io.ipi_units import KELVIN
from ipi_symplectic.io.ipi_xml import SystemNode, mode_of, parse_xml, tag, xml_text
from ipi_symplectic.io.text import beginning, read_lines
from ipi_symplectic.launch.input_reader import read_input, require_accepted
from ipi_symplectic.launch.input_writer import socket_address
from ipi_symplectic.monitor.stability import Barostat
from ipi_symplectic.units import GPA

_MARK = "<!-- Converted by i-pi-symplectic run -->"
_STEPPER = "symplectic"
#: The refusals are tried with a step this many times the input's, which few models pass.
_LONGEST_STEP = 20
#: Steps are repeated up to this often, and in this many atoms in all. Then i-PI costs little.
_MOST_REPEAT, _MOST_REPEATED_ATOMS = 10, 10_000
#: With a ``repeat``, an output's interval may be off by this share.
_SAME_INTERVAL = 0.1
#: A thermostat that acts on each atom must span this many of i-PI's steps, or it changes the rates.
_THERMOSTAT_STEPS = 5
#: A piston gets this many times the tau that suits aluminium, which is enough for tungsten.
_STIFFER = 3.0


class OrdinaryInput:
    """An input with ``mode="dynamics"``. Making one refuses what cannot be converted.

    :ivar summary: that of the input as it is.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.summary = path, read_input(path, Path())
        self.converted = Path(f"{path.stem}.symplectic.xml")
        if path.suffix == ".json":
            raise InputError(f"--learn converts only XML; write {path} in that format")
        self._root = parse_xml(read_lines(path))
        if reason := next(self._obstacles(), None):
            raise InputError(f"--learn cannot convert {path}: {reason}")
        refuse_to_replace(self.converted, False, lambda own: beginning(own).startswith(_MARK))
        require_accepted(self._convert(_LONGEST_STEP * self.timestep)[0])

    @property
    def timestep(self) -> float:
        """In fs."""
        return 1000 * (next(self._systems(self._root)).time(".//dynamics/timestep") or 0.0)

    @property
    def beads(self) -> int:
        """The most of any system."""
        return max(system.beads for system in self._systems(self._root))

    def temperatures(self) -> list[float]:
        """Return the lowest and the highest in K that the run is given."""
        self.summary.template(min(self.summary.potentials))  # This draws the first momenta.
        kelvins = []
        for system, parsed in zip(self._systems(self._root), self.summary.systems, strict=True):
            if _ensemble(system) == "nve" and system.beads == 1:
                # Up to half of the first kinetic energy goes into the potential.
                momenta, masses = np.array(parsed.beads.p), np.array(parsed.beads.m3)
                first = float(np.mean(momenta**2 / masses)) / KELVIN
                kelvins += [first / 2, first] if first else [float(parsed.ensemble.temp) / KELVIN]
                continue
            ramp = [system.kelvins(f".//t_ramp/t_{end}") for end in ("start", "end")]
            given = [float(each[0]) for each in ramp if each is not None]
            kelvins += given or [float(parsed.ensemble.temp) / KELVIN]
        if min(kelvins) < 1:
            raise InputError(f"--learn finds no temperature in {self.path}; give <ensemble> one")
        return sorted({round(min(kelvins)), round(max(kelvins))})

    def pressures(self) -> list[float]:
        """Return all in GPa that a barostat is given."""
        found = []
        for system in self._systems(self._root):
            if _ensemble(system) in ("npt", "nst"):
                for path in ("ensemble/pressure", ".//p_ramp/p_start", ".//p_ramp/p_end"):
                    found += [] if (values := system.pressures(path)) is None else [values[0]]
                if (stress := system.pressures("ensemble/stress")) is not None:
                    found.append(stress[::4].mean())
        return [float(pressure) / GPA for pressure in found]

    def write(self, timestep: float) -> list[str]:
        """Write the converted input for a model's step in fs, and return what was changed."""
        text, changes = self._convert(timestep)
        with replacing(self.converted) as temporary:
            temporary.write_text(f"{_MARK}\n{text}", encoding="utf-8")
        return changes

    def _obstacles(self) -> Iterator[str]:
        root, summary = self._root, self.summary
        if summary.first_step:
            yield "it is a checkpoint of a run that has begun; give the run's first input"
        for name in ("system_template", "ffplumed"):
            if root.find(name) is not None:
                yield f"the steps in <{name}> are not counted again; convert it by hand"
        modes = {mode_of(motion) for motion in root.iter("motion")}
        if "symplectic_ml" in modes:
            yield "it has learned steps already; give --model in the place of --learn"
        modes |= {mode_of(smotion) for smotion in root.iter("smotion")}
        if others := modes - {"dynamics", "multi", "t_ramp", "p_ramp", "remd", "dummy"}:
            yield f"it has a motion of mode {min(others)}, beside dynamics, ramps and remd"
        steps = [system.time(".//dynamics/timestep") for system in self._systems(root)]
        if len(steps) != len(list(root.iter("dynamics"))) or len(set(steps)) != 1 or not steps[0]:
            yield 'each system needs one <motion mode="dynamics">, all with the same <timestep>'
        for system in summary.systems:
            if [(f.ffield, f.weight) for f in system.fcomp] != [(n, 1) for n in summary.potentials]:
                yield (
                    "<forces> must be one <ffsocket> with a weight of 1, which --calculator "
                    "serves; put any further force into <bias>"
                )

    def _systems(self, root: Element) -> Iterator[SystemNode]:
        return (SystemNode(root, node) for node in root.iterfind("system"))

    def _convert(self, model_step: float) -> tuple[str, list[str]]:
        root = copy.deepcopy(self._root)
        outputs = [*root.iterfind("output/properties"), *root.iterfind("output/trajectory")]
        intervals = [int(output.get("stride", "1")) * self.timestep for output in outputs]
        repeat = self._repeat(model_step, intervals)
        step = round(repeat * model_step, 9)
        repeated = f", which is {repeat} of the model's" if repeat > 1 else ""
        changes = [f"the time step is {step:g} fs{repeated}, in the place of {self.timestep:g}"]

        def count_again(steps: str | int) -> str:
            return str(max(1, round(float(steps) * self.timestep / step)))

        total = count_again(self.summary.last_step)
        root[:] = [child for child in root if child.tag != "total_steps"]
        address = tag("address", socket_address(Path(), _STEPPER))
        place = [child.tag for child in root].index("system")
        root[place:place] = (
            tag("total_steps", total),
            tag("ffsocket", address, name=_STEPPER, mode="unix"),
        )
        span = int(total) * step / 1000
        changes.append(f"{total} steps make {span:g} ps, as {self.summary.last_step} did")
        for output in root.iterfind("output/*"):
            before = output.get("stride", "1")
            output.set("stride", count_again(before))
            old, new = int(before) * self.timestep, int(output.attrib["stride"]) * step
            name = output.get("filename", output.tag).strip()
            changes.append(f"the output {name} is written every {new:g} fs, for {old:g}")
        for path in (".//t_ramp/total_steps", ".//p_ramp/total_steps", ".//remd/stride"):
            for count in root.iterfind(path):
                count.text = count_again(count.text or "1")
                changes.append(f"the <{count.tag}> of a {path.split('/')[2]} is {count.text}")
        for system in self._systems(root):
            changes += _convert_system(system, step, repeat)
        return xml_text(root), list(dict.fromkeys(changes))

    def _repeat(self, model_step: float, intervals: list[float]) -> int:
        """Return the most steps that can be taken at once with no loss."""
        root, atoms = self._root, self.summary.template(min(self.summary.potentials))
        moving_cell = {*map(_ensemble, self._systems(root))} - {"nve", "nvt"}
        if moving_cell or self.beads > 1 or root.find(".//bias/force") is not None:
            return 1
        spans = [
            1000 * (SystemNode(root, bath).time("tau") or 0.0) / _THERMOSTAT_STEPS
            for bath in root.iter("thermostat")
            if mode_of(bath) not in ("svr", "pile_g")
        ]
        most = min(
            _MOST_REPEAT,
            _MOST_REPEATED_ATOMS // len(atoms),
            *(round(x / model_step, 6) for x in spans),
        )
        intervals = [*intervals, self.summary.last_step * self.timestep]
        for repeat in range(int(most), 1, -1):
            counts = np.array(intervals) / (repeat * model_step)
            if (np.abs(counts.round() / counts - 1) <= _SAME_INTERVAL).all():
                return repeat
        return 1


def _ensemble(system: SystemNode) -> str:
    return next(system.node.iter("dynamics")).get("mode", "nve").strip()


def _convert_system(system: SystemNode, step: float, repeat: int) -> Iterator[str]:
    (motion,) = (each for each in system.node.iter("motion") if each.find("dynamics") is not None)
    (dynamics,) = motion.iterfind("dynamics")
    motion.set("mode", "symplectic_ml")
    repeated = tag("repeat", repeat) if repeat > 1 else None
    motion.append(tag("symplectic", repeated, forcefield=_STEPPER))
    _set_time(dynamics, "timestep", step)
    if dynamics.attrib.pop("splitting", "obabo").strip() != "obabo":
        yield "the splitting is obabo, since a learned step has no middle"
    for barostat in dynamics.iterfind("barostat"):
        kelvins = [system.kelvins(path) for path in ("ensemble/temperature", ".//t_end")]
        coldest = min((float(each[0]) for each in kelvins if each is not None), default=0.0)
        piston = mode_of(barostat) != "stochastic-rescaling"
        tau = 1000 * (system.time(".//barostat/tau") or 0.0)
        safe = math.ceil(_STIFFER * Barostat(step, tau, coldest, piston, 0.0, False).safe_tau)
        if tau < safe:
            _set_time(barostat, "tau", safe)
            yield f"the barostat's tau is {safe} fs, since the step cannot follow {tau:g}"


def _set_time(parent: Element, name: str, femtoseconds: float) -> None:
    others = [child for child in parent if child.tag != name]
    parent[:] = [tag(name, femtoseconds, units="femtosecond"), *others]
