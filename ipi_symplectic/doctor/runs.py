"""Real runs of i-PI: one of the ``i-pi`` on the PATH, and one with drivers on sockets."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ipi_symplectic.doctor.findings import REPORT, Finding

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
