"""The bias route against a real PLUMED, which is set up as CONTRIBUTING.rst says."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.springs import crystal

pytest.importorskip("plumed")
pytestmark = pytest.mark.skipif("PLUMED_KERNEL" not in os.environ, reason="set PLUMED_KERNEL")

METAD = "METAD ARG=d SIGMA=0.01 HEIGHT=0.3 PACE=5 FILE=HILLS\nFLUSH STRIDE=1"
HILLS = "<smotion mode='metad'><metad><metaff>[plumed]</metaff></metad></smotion>"
PROPERTIES = ("conserved{electronvolt}", "ensemble_bias{electronvolt}", "symplectic_acceptance")


@pytest.fixture
def biased(tmp_path):
    def biased(action, motion, properties=PROPERTIES):
        crystal().write(tmp_path / "atoms.extxyz")
        (tmp_path / "plumed.dat").write_text(f"d: DISTANCE ATOMS=1,2 NOPBC\n{action}\n")
        field = (
            f"<ffplumed name='plumed'><file mode='ase'>{tmp_path}/atoms.extxyz</file>"
            f"<plumed_dat>{tmp_path}/plumed.dat</plumed_dat></ffplumed>"
        )
        system = xml.system(motion, ensemble="<bias><force forcefield='plumed'/></bias>")
        extra = HILLS * ("METAD" in action)
        return xml.simulation(system, xml.potential() + field, properties=properties, extra=extra)

    return biased


def test_a_restraint_moves_the_atoms_as_in_ordinary_dynamics(start, biased):
    restraint = "RESTRAINT ARG=d AT=0.31 KAPPA=20000"
    learned = start(biased(restraint, xml.motion(timestep=2)), timestep=2.0).steps(40)
    conserved, bias, _ = learned.table()
    assert np.ptp(conserved) < 0.01 * np.ptp(bias)
    ordinary = start(biased(restraint, xml.motion(source=None, timestep=2), ["step"])).steps(40)
    np.testing.assert_allclose(learned.state()[0], ordinary.state()[0], atol=2e-3)


def test_metadynamics_goes_on_after_a_rejection(start, biased):
    motion = xml.motion("nvt", xml.thermostat(tau=20), "<metropolis>1</metropolis>")
    # No output may ask for the bias, which would hide the fault.
    run = start(biased(METAD, motion, ["step", "symplectic_acceptance"]), stiffness=0.1).steps(40)
    assert run.table()[1, -1] < 0.95
    assert len(np.loadtxt("HILLS")) == 8


def test_an_audit_adds_no_hill(start, biased):
    hills = []
    for options in ("", "<audit>3</audit>"):
        run = start(biased(METAD, xml.motion("nvt", xml.thermostat(), options))).steps(20)
        assert run.table()[1, -1] > 0
        hills.append(Path("HILLS").read_text())
    assert hills[0] == hills[1] and hills[0].count("\n") > 4
