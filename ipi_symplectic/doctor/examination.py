"""All the checks, in the order in which one fault would cause another.

This module imports none of the libraries that it describes, since any of them may be broken.
"""

import dataclasses
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from packaging.requirements import Requirement

import ipi_symplectic
from ipi_symplectic.doctor.findings import REPORT, Finding, in_words, isolated
from ipi_symplectic.models.devices import available_cores

#: Seconds that a check may be silent. A cluster's file system can take a minute to import torch.
_TIMEOUT = 180.0
#: The same while a GPU's kernels compile, perhaps on a single core.
_COMPILING_TIMEOUT = 600.0
_SAME_FOR_ANY_MODEL = ("metatomic", "GPUs", "native kernel")
PACKAGE = "ipi-symplectic"
#: These are named if they are installed.
_OPTIONAL = ("metatrain", "flashmd", "sevenn", "calorine", "triton")
#: These change what a run does, so a bug report needs them.
_VARIABLES = ("OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "IPI_SYMPLECTIC_COMPILE", "CXX")
SHIPPED = "al-emt-30fs"
SHIPPED_EXPLICIT = "al-emt-30fs-explicit"
RUN_REMEDY = (
    "mend any failure above first, and check that /tmp can be written to and holds sockets; "
    f"{REPORT}"
)
#: In meV per atom. Over this run, the conserved quantity of a sound step varies by about 0.5.
_LARGEST_VARIATION = 2.0
_STEPS = 40
#: Two atoms that take one step from a model inside i-PI, which needs no socket.
_INPUT = f"""<simulation verbosity="low">
  <output prefix="run"/>
  <total_steps>1</total_steps>
  <ffdirect name="unused"><pes>dummy</pes></ffdirect>
  <system>
    <beads natoms="2" nbeads="1">
      <q shape="(1,6)" units="angstrom">[0, 0, 0, 1.6, 1.6, 1.6]</q>
      <p shape="(1,6)">[10, 0, 0, -10, 0, 0]</p>
      <m shape="(2)" units="dalton">[26.9815, 26.9815]</m>
      <names shape="(2)">[Al, Al]</names>
    </beads>
    <cell shape="(3,3)" units="angstrom">[3.2, 0, 0, 0, 3.2, 0, 0, 0, 3.2]</cell>
    <forces><force forcefield="unused"/></forces>
    <ensemble><temperature units="kelvin">300</temperature></ensemble>
    <motion mode="symplectic_ml">
      <dynamics mode="nve"><timestep units="femtosecond">30</timestep></dynamics>
      <symplectic model="{SHIPPED}" device="cpu"/>
    </motion>
  </system>
</simulation>
"""


def examine(model: str | None, device: str, compile: str) -> Iterator[Finding]:
    """Yield the findings as they are made.

    :param model: whose steps are compared and timed; by default, a shipped one of each kind.
    :param device: the GPU to check besides the CPU; ``auto`` for all of them.
    :param compile: ``off`` skips a GPU's kernels.
    """
    yield machine()
    yield versions()
    yield hook(_TIMEOUT)
    try:
        yield from _back_ends(model or SHIPPED, device, compile)
        if model is None:
            yield from _explicit_back_ends(device, compile)
    except ImportError as error:
        yield Finding("libraries", "failed", in_words(error), f"install it again; {REPORT}")
    yield from isolated("short run", RUN_REMEDY, _TIMEOUT, short_run, device)


def _explicit_back_ends(device: str, compile: str) -> Iterator[Finding]:
    for finding in _back_ends(SHIPPED_EXPLICIT, device, compile):
        if finding.name not in _SAME_FOR_ANY_MODEL:
            yield dataclasses.replace(finding, name=f"explicit: {finding.name}")
        if finding.name == "model":
            return


def _back_ends(source: str, device: str, compile: str) -> Iterator[Finding]:
    from ipi_symplectic.doctor import backends

    reference, gpus = None, []
    for item in isolated("torch", backends.TORCH_REMEDY, _TIMEOUT, backends.on_cpu, source):
        if not isinstance(item, Finding):
            reference = item
            continue
        gpus += item.values.get("devices", [])
        if item.name == "model":
            source = SHIPPED
        yield item
    remedy = "use --backend torch, and report this output"
    yield from isolated("native step", remedy, _TIMEOUT, backends.native, source, reference)
    chosen = {"auto": gpus, "cpu": [], "cuda": ["cuda:0"]}.get(device, [device])
    for gpu in chosen if reference else ():
        arguments = (source, gpu, compile, reference)
        name = f"torch on {gpu}"
        yield from isolated(
            name, backends.GPU_REMEDY, _COMPILING_TIMEOUT, backends.on_gpu, *arguments
        )


def machine() -> Finding:
    """Describe the processor, the system and Python."""
    description = Path("/proc/cpuinfo")
    text = description.read_text() if description.exists() else ""
    named = re.search(r"model name\s*:\s*(.*)", text)
    values = {
        "processor": named[1] if named else platform.machine(),
        "cores": available_cores(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "executable": sys.executable,
        "package": str(Path(ipi_symplectic.__file__).parent),
        "variables": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }
    detail = (
        "{processor}, {cores} cores; {system}; Python {python} at {executable}; this package at "
        "{package}".format(**values)
    )
    settings = "".join(f"; {name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)
    return Finding("machine", "ok", detail + settings, values=values)


def versions(requirements: Iterable[str] | None = None) -> Finding:
    """List the versions, and compare them with ``requirements``, by default the package's own."""
    if requirements is None:
        requirements = importlib.metadata.requires(PACKAGE) or ()
    needed = [
        each
        for each in map(Requirement, requirements)
        if each.marker is None or each.marker.evaluate({"extra": ""})
    ]
    names = [PACKAGE, *(each.name for each in needed), *_OPTIONAL]
    found = {name: version for name in names if (version := _version(name))}
    detail = ", ".join(f"{name} {version}" for name, version in found.items())
    unmet = [
        each
        for each in needed
        if each.name not in found or not each.specifier.contains(found[each.name], prereleases=True)
    ]
    if not unmet:
        return Finding("versions", "ok", detail, values=found)
    wanted = " ".join(f"'{each.name}{each.specifier}'" for each in unmet)
    detail = f"{', '.join(each.name for each in unmet)} missing or too old; {detail}"
    return Finding("versions", "failed", detail, f"pip install {wanted}", found)


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None


def hook(seconds: float) -> Finding:
    """Check that the ``i-pi`` on the PATH takes a learned step, within this time."""
    name, found, own = "i-pi hook", shutil.which("i-pi"), Path(sysconfig.get_path("scripts"))
    activate = f"activate this environment, or put {own} first on the PATH"
    if found is None:
        detail = "there is no i-pi on the PATH; only `i-pi-symplectic run` will find one"
        return Finding(name, "warning", detail, activate)
    found, values = os.path.abspath(found), {"path": found}  # noqa: PTH100
    fault = _one_step(found, seconds)
    if fault is None:
        return Finding(name, "ok", f"{found} takes a step of symplectic_ml", values=values)
    reinstall = (
        f"install this package again with `{sys.executable} -m pip install --force-reinstall "
        "--no-deps`, without --target or --prefix: the hook is a .pth file, which Python reads "
        f"only in its own site-packages; {REPORT}"
    )
    foreign = Path(found).resolve().parent != own.resolve()
    remedy = f"it belongs to another environment; {activate}" if foreign else reinstall
    return Finding(name, "failed", f"{found} cannot run symplectic_ml: {fault}", remedy, values)


def _one_step(ipi: str, seconds: float) -> str | None:
    """Return what went wrong, if anything did."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.xml").write_text(_INPUT)
        try:
            done = subprocess.run(
                [ipi, "input.xml"],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=seconds,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return str(error)
        restart = Path(folder, "RESTART")
        if done.returncode == 0 and restart.exists() and "symplectic_ml" in restart.read_text():
            return None
    lines = (done.stderr.strip() or done.stdout.strip() or "it said nothing").splitlines()
    broken = [line for line in lines if "is not available to i-PI" in line]
    return (broken or lines)[-1].strip()


def short_run(device: str) -> Iterator[Finding]:
    """Run aluminium through i-PI and both drivers, and look at its conserved quantity."""
    from ase.build import bulk

    from ipi_symplectic.io.outputs import read_run
    from ipi_symplectic.launch.simulation import Drivers, Dynamics, simulate

    atoms = bulk("Al", a=4.02, cubic=True).repeat(3)
    drivers = Drivers(SHIPPED, "emt", device=device, compile="off")
    with tempfile.TemporaryDirectory() as folder:
        outcome = simulate(
            folder, atoms, Dynamics(30.0, _STEPS, temperature=600.0, stride=5), drivers
        )
        columns = read_run(Path(folder)).columns
    conserved, potential = (1e3 * columns[key] / len(atoms) for key in ("conserved", "potential"))
    variation, warming = float(conserved.max() - conserved.min()), potential[-1] - potential[0]
    detail = (
        f"{outcome.step} steps of {len(atoms)} aluminium atoms through i-PI and two drivers; the "
        f"potential energy rose by {warming:.0f} meV per atom, and the conserved quantity varied "
        f"by {variation:.2f}"
    )
    values = {"steps": outcome.step, "variation_mev_per_atom": variation}
    # Atoms that never moved would conserve their energy too.
    if variation <= _LARGEST_VARIATION < warming:
        yield Finding("short run", "ok", detail, values=values)
    else:
        yield Finding("short run", "failed", detail, RUN_REMEDY, values)
