"""An i-PI input for given atoms and an ensemble, with learned or ordinary steps."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.io.ipi_xml import tag, xml_text

#: The outputs are run.out, run.energies, run.pos_0.xyz, run.mom_0.xyz and run.checkpoint.
PREFIX = "run"
#: The vacuum in Å that i-PI's cell gets along an open direction.
_VACUUM = 30.0
#: For 108 atoms, a learned step takes 2 ms, i-PI's copy of its state 0.6 ms, and forcing a line of
#: output onto the disk 3 ms. So these are done once in so many steps.
_SAFE_STRIDE = 100
_SYNC_STRIDE = 1000
#: A failure repeats at most this many steps times atoms, which take about a second.
_MOST_REPEATED = 50_000


@dataclass(frozen=True)
class Dynamics:
    """What to simulate and to write. Times are in fs, and strides in steps.

    :param symplectic: the children of ``<symplectic>``, such as ``{"audit": 100,
        "on_failure": "verlet", "harvest": "steps"}``, where a relative path starts from the run's
        folder; ``None`` for ordinary velocity Verlet.
    :param temperature: in K, of the ensemble and of the first momenta if the atoms have none.
    :param pressure: in GPa.
    :param piston_tau: of the barostat's own thermostat; by default ``barostat_tau``.
    :param compressibility: in 1/GPa, for the stochastic-rescaling barostat.
    :param energies: whether to write the conserved quantity and the potential energy, at the cost
        of a call to the potential for each line.
    :param energy_stride: if set, the energies go to run.energies, at this stride of their own.
    :param properties: further columns, as i-PI spells them.
    :param trajectory_stride: of the positions; 0 for none.
    :param momenta: whether to write momenta with the positions.
    :param replicas: independent copies, whose outputs begin with ``r0_``, ``r1_`` and so on.
    :param socket: the mode of the stepper's socket: unix or shm.
    :param safe_stride: how often i-PI keeps a copy of the state, to which RESTART goes back
        after a failure. By default, every step if the potential is called in each, and else up to
        every 100.
    :param beads: above 1, the run is a path integral. ``svr`` and ``langevin`` then act on the
        centroids, as ``pile_g`` and ``pile_l``. The energies include each element's ``kinetic_cv``,
        the trajectories are those of the first bead, and the first momenta are drawn anew.
    """

    timestep: float
    steps: int
    ensemble: str = "nve"
    symplectic: Mapping[str, object] | None = field(default_factory=dict)
    temperature: float = 300.0
    thermostat: str = "svr"
    thermostat_tau: float = 100.0
    pressure: float = 0.0
    barostat: str = "isotropic"
    barostat_tau: float = 1000.0
    piston_tau: float | None = None
    compressibility: float = 0.015
    fixcom: bool = True
    seed: int = 1
    stride: int = 10
    energies: bool = True
    properties: Sequence[str] = ()
    trajectory_stride: int = 0
    momenta: bool = False
    checkpoint_stride: int = 1000
    replicas: int = 1
    batch_size: int = 1
    socket: str = "unix"
    safe_stride: int | None = None
    energy_stride: int = 0
    beads: int = 1

    def __post_init__(self) -> None:
        if self.ensemble not in ("nve", "nvt", "npt"):
            raise InputError(f"the ensemble must be nve, nvt or npt, got {self.ensemble!r}")
        if min(self.steps, self.stride, self.checkpoint_stride, self.replicas, self.beads) < 1:
            raise InputError("steps, strides, replicas and beads must be at least 1")
        if self.momenta and not self.trajectory_stride:
            raise InputError("momenta are written with the positions; give a trajectory_stride")

    @property
    def always_calls_potential(self) -> bool:
        """Whether every step needs the true potential."""
        options = self.symplectic
        if options is None or is_on(options.get("metropolis")):
            return True
        return self.ensemble == "npt" and options.get("virial") != "action"


def socket_address(folder: Path, name: str) -> str:
    """Return an address that no run in another folder has."""
    return f"{name}-{hashlib.sha256(bytes(folder.resolve())).hexdigest()[:8]}"


def write_input(folder: Path, atoms: Atoms, dynamics: Dynamics) -> Path:
    """Write input.xml and the starting state beside it, and return the path of the first."""
    for name, text in input_files(folder, atoms, dynamics).items():
        with replacing(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")
    return folder / "input.xml"


def input_files(folder: Path, atoms: Atoms, dynamics: Dynamics) -> dict[str, str]:
    """Return the text of input.xml and of the files that it reads, by name."""
    atoms = _in_ipi_frame(atoms)
    files = {"start.xyz": _xyz(atoms, atoms.positions, "positions{angstrom}")}
    start = [tag("file", "start.xyz", mode="xyz")]
    if atoms.has("masses"):
        start += [tag("masses", atoms.get_masses().tolist(), mode="manual", units="dalton")]
    if atoms.has("momenta") and dynamics.beads == 1:
        files["start-momenta.xyz"] = _xyz(atoms, atoms.get_momenta(), "momenta{ase}")
        start += [tag("momenta", "start-momenta.xyz", mode="xyz")]
    else:
        start += [tag("velocities", dynamics.temperature, mode="thermal", units="kelvin")]
    cheap = min(_SAFE_STRIDE, _MOST_REPEATED // (len(atoms) * dynamics.beads))
    safe_stride = dynamics.safe_stride or (1 if dynamics.always_calls_potential else cheap)
    prefixes = [f"r{k}" for k in range(dynamics.replicas)] if dynamics.replicas > 1 else [""]
    root = tag(
        "simulation",
        _outputs(atoms, dynamics),
        tag("total_steps", dynamics.steps),
        tag("prng", tag("seed", dynamics.seed)),
        *_sockets(folder, dynamics),
        *(_system(atoms, dynamics, start, prefix) for prefix in prefixes),
        verbosity="low",
        # One system gains nothing from i-PI's threads, and pays for them in every step.
        threading=str(dynamics.replicas > 1).lower(),
        safe_stride=safe_stride if safe_stride > 1 else None,
    )
    return files | {"input.xml": xml_text(root)}


def _outputs(atoms: Atoms, dynamics: Dynamics) -> Element:
    def output(kind: str, name: str, stride: int, content: str, **more: str) -> Element:
        lines = 1 if dynamics.always_calls_potential else _SYNC_STRIDE // stride
        flush = lines if lines > 1 else None
        return tag(kind, content, filename=name, stride=stride, flush=flush, **more)

    def table(name: str, stride: int, columns: list[str]) -> Element:
        listed = ", ".join(dict.fromkeys(["step", "time{picosecond}", *columns]))
        return output("properties", name, stride, f"[ {listed} ]")

    energies = ["conserved{electronvolt}", "potential{electronvolt}"] if dynamics.energies else []
    species, bead = sorted(set(atoms.get_chemical_symbols())), {"cell_units": "angstrom"}
    if dynamics.beads > 1:
        energies += [f"kinetic_cv({symbol}){{electronvolt}}" for symbol in species if energies]
        bead["bead"] = "0"
    columns = [*([] if dynamics.energy_stride else energies), "temperature{kelvin}"]
    if len(species) > 1:
        columns += [f"temperature({symbol}){{kelvin}}" for symbol in species]
    columns += ["volume{angstrom3}"]
    if dynamics.symplectic is not None:
        columns += ["symplectic_iterations", "symplectic_failures"]
    checks = [] if dynamics.symplectic is None else _self_checks(dynamics.symplectic)
    outputs = [table("out", dynamics.stride, [*columns, *dynamics.properties, *checks])]
    if energies and dynamics.energy_stride:
        outputs += [table("energies", dynamics.energy_stride, energies)]
    if every := dynamics.trajectory_stride:
        outputs += [output("trajectory", "pos", every, "positions{angstrom}", **bead)]
    if dynamics.momenta:
        outputs += [output("trajectory", "mom", every, "momenta{ase}", **bead)]
    outputs += [tag("checkpoint", filename="checkpoint", stride=dynamics.checkpoint_stride)]
    return tag("output", *outputs, prefix=PREFIX)


def _self_checks(options: Mapping[str, object]) -> list[str]:
    columns = ["symplectic_novelty"]
    if is_on(options.get("audit")):
        columns += ["symplectic_error", "symplectic_error_limit", "symplectic_audits"]
    return [*columns, "symplectic_fallbacks"] if options.get("on_failure") == "verlet" else columns


def is_on(option: object) -> bool:
    """Say whether an option that counts steps is set, as a number or as text."""
    return bool(option) and str(option).strip() != "0"


def _sockets(folder: Path, dynamics: Dynamics) -> list[Element]:
    def socket(name: str, mode: str, batch_size: int) -> Element:
        batch = tag("batch_size", batch_size) if batch_size > 1 else None
        address = tag("address", socket_address(folder, name))
        return tag("ffsocket", address, batch, name=name, mode=mode)

    stepper = socket("stepper", dynamics.socket, dynamics.batch_size)
    return [*([] if dynamics.symplectic is None else [stepper]), socket("potential", "unix", 1)]


def _system(atoms: Atoms, dynamics: Dynamics, start: list[Element], prefix: str) -> Element:
    ensemble = tag("ensemble", tag("temperature", dynamics.temperature, units="kelvin"))
    integrator = tag("dynamics", _time("timestep", dynamics.timestep), mode=dynamics.ensemble)
    if dynamics.ensemble != "nve":
        tau = _time("tau", dynamics.thermostat_tau)
        modes = {"svr": "pile_g", "langevin": "pile_l"} if dynamics.beads > 1 else {}
        mode = modes.get(dynamics.thermostat, dynamics.thermostat)
        integrator.append(tag("thermostat", tau, mode=mode))
    if dynamics.ensemble == "npt":
        ensemble.append(tag("pressure", dynamics.pressure, units="gigapascal"))
        if dynamics.barostat == "stochastic-rescaling":
            # i-PI would read gigapascal^-1 as a billion times pascal^-1.
            damping = tag("compressibility", dynamics.compressibility / 1e9, units="pascal^-1")
        else:
            tau = _time("tau", dynamics.piston_tau or dynamics.barostat_tau)
            damping = tag("thermostat", tau, mode="langevin")
        tau = _time("tau", dynamics.barostat_tau)
        integrator.append(tag("barostat", tau, damping, mode=dynamics.barostat))
    motion = tag("motion", integrator, tag("fixcom", dynamics.fixcom), mode="dynamics")
    if dynamics.symplectic is not None:
        options = dict(dynamics.symplectic)
        if not atoms.pbc.all():
            options.setdefault("periodic", "".join(np.array(list("xyz"))[atoms.pbc]) or "none")
        children = [tag(name, str(value)) for name, value in options.items()]
        motion.append(tag("symplectic", *children, forcefield="stepper"))
        motion.set("mode", "symplectic_ml")
    forces = tag("forces", tag("force", forcefield="potential"))
    initialize = tag("initialize", *start, nbeads=dynamics.beads)
    return tag("system", initialize, forces, ensemble, motion, prefix=prefix or None)


def _time(name: str, femtoseconds: float) -> Element:
    return tag(name, femtoseconds, units="femtosecond")


def _in_ipi_frame(atoms: Atoms) -> Atoms:
    """Rotate so that the first lattice vector lies along x and the second in the xy plane."""
    if atoms.constraints:
        raise InputError("ASE's constraints are not carried over; add <fixatoms> to an input")
    atoms = atoms.copy()
    cell = atoms.cell.complete().array
    cell[~atoms.cell.array.any(axis=1)] *= np.ptp(atoms.positions, axis=0).max() + _VACUUM
    cell[2] *= np.sign(np.linalg.det(cell))  # the same lattice, right-handed
    rotation, triangle = np.linalg.qr(cell.T)
    rotation *= np.sign(np.diag(triangle))
    atoms.cell, atoms.positions = np.tril(cell @ rotation), atoms.positions @ rotation
    if atoms.has("momenta"):
        atoms.set_momenta(atoms.get_momenta() @ rotation)
    return atoms


def _xyz(atoms: Atoms, values: np.ndarray, quantity: str) -> str:
    cell = " ".join(f"{x:.10f}" for x in atoms.cell.array.T.ravel() + 0.0)
    rows = [
        f"{symbol:<2} {x:16.10f} {y:16.10f} {z:16.10f}"
        for symbol, (x, y, z) in zip(atoms.get_chemical_symbols(), values, strict=True)
    ]
    comment = f"# CELL(H): {cell} {quantity} cell{{angstrom}}"
    return "\n".join([str(len(atoms)), comment, *rows, ""])
