"""A barostat or a bias that is too fast for the long step is named, and no runaway is a success."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.metal import MODEL, warm
from support.springs import crystal

from ipi_symplectic import InputError, ModelError, SymplecticError

SOURCE = f"model='{MODEL}'"


def npt(tau, mode="isotropic", pressure=0):
    baths = xml.thermostat("svr") + xml.barostat(mode, tau, bath_tau=1000)
    motion = xml.motion(
        "npt", baths, "<virial>action</virial>" + xml.UNAUDITED, SOURCE, timestep=30
    )
    return xml.simulation(xml.system(motion, warm(), pressure=pressure), properties=["step"])


def biased(tether):
    """One free atom on a tether to where it starts."""
    motion = xml.motion(extra="<fixcom>false</fixcom>")
    system = xml.system(motion, crystal(1), ensemble="<bias><force forcefield='bias'/></bias>")
    fields = xml.potential(atoms=1) + xml.potential("bias", atoms=1, tether=tether)
    return xml.simulation(system, fields, properties=["step"])


@pytest.mark.parametrize("mode", ["isotropic", "flexible"])
@pytest.mark.parametrize("tau", [30, 100, 250])
def test_a_piston_that_is_too_light(start, capsys, mode, tau):
    run = start(npt(tau, mode))
    assert f"tau of {tau} fs is probably too short" in capsys.readouterr().out
    with pytest.raises(InputError, match=f"tau of {tau} fs is too short.*raise tau to 1445 fs"):
        run.steps(150)
    assert Path("RESTART").exists()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["isotropic", "flexible"])
def test_a_piston_that_the_step_cannot_follow_stops_with_a_tau_that_runs(start, capsys, mode):
    start(npt(1000, mode)).steps(200)
    assert "!W!" not in capsys.readouterr().out
    with pytest.raises(InputError, match="tau of 500 fs is too short.*variance") as caught:
        start(npt(500, mode)).steps(100)
    tau = int(re.search(r"raise tau to (\d+) fs", str(caught.value))[1])
    # ω² = 3·B·v/(kT·τ²), with 36 GPa and 16.35 Å³, makes ω·h a half at this tau.
    assert tau == pytest.approx(1240, rel=0.12)
    start(npt(tau, mode)).steps(200)


def test_stochastic_rescaling_that_widens_the_fluctuations(start):
    baths = xml.thermostat() + xml.barostat("stochastic-rescaling", 20)
    system = xml.system(xml.motion("npt", baths), crystal(1))
    with pytest.raises(InputError, match="tau of 20 fs is too short.*variance"):
        start(xml.simulation(system, xml.potential(atoms=1)), atoms=1).steps(1000)


@pytest.mark.parametrize(("tau", "blamed"), [(200, True), (1000, False)])
def test_a_failed_solve_is_put_down_to_the_piston_only_if_that_was_too_fast(start, tau, blamed):
    options = "<tolerance>1e-12</tolerance><max_iterations>1</max_iterations></symplectic>"
    run = start(npt(tau).replace("</symplectic>", options))
    run.motion.barostat.p = 2 * np.sqrt(run.motion.barostat.m * run.system.ensemble.temp)
    with pytest.raises(SymplecticError, match="did not converge") as caught:
        run.steps(1)
    assert str(caught.value).startswith("the barostat's tau") == blamed


def test_stochastic_rescaling_that_overshoots(start, capsys):
    motion = xml.motion("npt", xml.thermostat() + xml.barostat("stochastic-rescaling", 4))
    with pytest.raises(InputError, match="tau of 4 fs is too short"):
        start(xml.simulation(xml.system(motion))).steps(100)
    assert "probably too short" in capsys.readouterr().out


def test_a_cell_that_is_pulled_apart_slowly(start):
    with pytest.raises(ModelError, match="volume has run away"):
        start(npt(20_000, pressure=-12)).steps(500)


def test_a_stiff_bias_is_measured_in_the_first_step_and_stops_the_run(start, capsys):
    start(biased(5), atoms=1).steps(10)
    assert "stiff" not in capsys.readouterr().out
    # 2π·√(27 u / 40 eV/Å²) is 53 fs.
    start(biased(40), atoms=1).steps(1)
    assert "too stiff for a step of 10 fs: it vibrates with a period of about 53 fs" in (
        capsys.readouterr().out
    )
    with pytest.raises(InputError, match="<bias> is too stiff"):
        start(biased(150), atoms=1).steps(10)


def test_a_bias_that_would_widen_its_own_distribution_stops_with_a_factor_that_runs(start):
    """With a period of seven steps, the restrained coordinate's variance is a quarter too large."""
    with pytest.raises(InputError, match="too stiff") as caught:
        start(biased(22), atoms=1).steps(150)
    factor = float(re.search(r"by a factor of ([\d.]+)", str(caught.value))[1])
    start(biased(22 / factor), atoms=1).steps(150)


def test_a_direct_model_that_heats_without_end(start):
    motion = xml.motion(options="<iterations>0</iterations>" + xml.UNAUDITED, timestep=20)
    with pytest.raises(ModelError, match="temperature has run away"):
        start(xml.simulation(xml.system(motion)), timestep=20.0).steps(200)
    with pytest.raises(ModelError, match="temperature has run away"):
        start(Path("RESTART").read_text(), timestep=20.0).steps(1)
