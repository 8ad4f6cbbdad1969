"""NPT and NST, with the virial from the potential and from the action."""

from dataclasses import replace

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.networks import random_model_file
from support.springs import LATTICE, crystal

from ipi_symplectic import ModelError
from ipi_symplectic.units import GPA, KB

TIGHT = "<tolerance>1e-10</tolerance>"
SHEAR = "<stress shape='(3,3)' units='gigapascal'>[2, .5, 0, .5, 1, -.3, 0, -.3, 0]</stress>"
BIAS = "<bias><force forcefield='bias'/></bias>"
DIAGONAL = "<hfix>[offdiagonal]</hfix>"
VIRIALS = ("potential", "action")


def npt(barostat, virial="potential", baths="", **named):
    ensemble = "nst" if "anisotropic" in barostat else "npt"
    options = f"{TIGHT}<virial>{virial}</virial>{xml.UNAUDITED}"
    return xml.motion(ensemble, barostat + baths, options, **named)


def sheared(atoms):
    strain = np.array([[0.02, 0, 0], [0.03, -0.01, 0], [-0.02, 0.01, 0.015]])
    atoms.set_cell(atoms.cell.array @ (np.eye(3) + strain), scale_atoms=True)
    return atoms


@pytest.mark.parametrize("virial", VIRIALS)
@pytest.mark.parametrize("mode", ["isotropic", "flexible", "anisotropic"])
def test_small_steps_move_the_cell_as_the_native_barostat_does(start, mode, virial):
    atoms = sheared(crystal())
    if mode != "isotropic":  # i-PI's own leave out the kinetic stress off the diagonal.
        atoms.set_momenta(np.zeros((4, 3)))
    forcefields = xml.potential() + xml.potential("bias", stiffness=0.2, length=1.05)

    def change(**source):
        motion = npt(xml.barostat(mode, 500, bath=False), virial, timestep=1, **source)
        system = xml.system(motion, atoms, pressure=1, ensemble=SHEAR + BIAS)
        run = start(xml.simulation(system, forcefields, stride=100), timestep=1.0)
        before = run.state()[2]
        return run.steps(40).state()[2] - before

    native = change(source=None)
    assert np.abs(native).max() > 0.01
    assert np.abs(change() - native).max() < 2e-3 * np.abs(native).max()


BAROSTATS = {
    "isotropic": xml.barostat("isotropic"),
    "flexible": xml.barostat("flexible"),
    "slab": xml.barostat("flexible", extra="<hfix>[zz, xz, yz]</hfix>"),
    "same volume": xml.barostat("flexible", extra="<vol_constraint>true</vol_constraint>"),
    "anisotropic": xml.barostat("anisotropic"),
    "stochastic-rescaling": xml.barostat("stochastic-rescaling", 2000),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "virial"),
    [(name, virial) for name in BAROSTATS for virial in VIRIALS][:-1],
)
def test_the_conserved_quantity_is_flat_at_one_virial_a_step_or_none(start, name, virial):
    motion = npt(BAROSTATS[name], virial, xml.thermostat(), timestep=4)
    system = xml.system(motion, sheared(crystal()), pressure=2, ensemble=SHEAR)
    run = start(xml.simulation(system, stride=5), timestep=4.0)
    before = run.state()[2]
    _, conserved, potential, volume = run.steps(100).table()
    assert np.ptp(conserved) < 0.03 * np.ptp(potential)
    assert run.calls() == (101 if virial == "potential" else 21)
    if name == "slab":
        np.testing.assert_array_equal(run.state()[2][:, 2][2:], before[:, 2][2:])
    assert (np.ptp(volume) < 1e-6) == (name == "same volume")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("barostat", "virial"),
    [
        (xml.barostat("isotropic", 100), "action"),
        (xml.barostat("flexible", 200, "<hfix>[xx, yy, offdiagonal]</hfix>"), "potential"),
    ],
    ids=["isotropic", "one axis"],
)
def test_an_ideal_gas_has_the_exact_mean_volume(start, barostat, virial):
    """⟨V⟩ = (N + 1)kT/P. With two atoms, a wrong measure would be off by a third."""
    gas = crystal()[:2]
    motion = npt(
        barostat, virial, xml.thermostat(tau=50), timestep=20, extra="<fixcom>false</fixcom>"
    )
    system = xml.system(motion, gas, pressure=0.2)
    text = xml.simulation(
        system, xml.potential(atoms=1, stiffness=0), attributes="safe_stride='999'"
    )
    volume = start(text, timestep=20.0, atoms=1, stiffness=0).steps(2500).table()[3]
    assert volume.mean() == pytest.approx(3 * KB * 300 / (0.2 * GPA), rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("virial", VIRIALS)
def test_a_fast_piston_has_the_exact_variance_of_the_volume(start, virial):
    """One atom is a harmonic piston. At ω·h = 1.1, O at the ends would be off by 30 % or more."""
    atom, kt = crystal(1), KB * 300
    stiffness = 6 * (LATTICE / 2**0.5) ** 2  # ∂²U/∂ε² of six springs
    tau = 20 / 1.1 * (stiffness / (3 * kt)) ** 0.5
    baths = xml.thermostat(tau=40) + xml.barostat(tau=tau, bath_tau=25)
    options = f"<virial>{virial}</virial>"
    motion = xml.motion("npt", baths, options, "model='leapfrog'", 20, "<fixcom>false</fixcom>")
    text = xml.simulation(
        xml.system(motion, atom),
        xml.potential(atoms=1),
        properties=["step", "volume{angstrom3}"],
        attributes="safe_stride='9999' threading='false'",
    )
    strain = np.log(start(text, timestep=20.0, atoms=1).steps(8000).table()[1]) / 3
    assert strain.var() == pytest.approx(kt / stiffness, rel=0.05)


@pytest.mark.parametrize("learned", [True, False])
def test_by_default_the_virial_is_the_models_if_it_has_learned_it(start, learned):
    def run(options):
        motion = xml.motion("npt", xml.thermostat() + xml.barostat(), options + xml.UNAUDITED)
        run = start(xml.simulation(xml.system(motion), stride=5))
        model = run.motion._stepper._stepper.model
        model.info = replace(model.info, has_impulse=learned)
        return run.steps(10)

    default, named = run(""), run(f"<virial>{VIRIALS[learned]}</virial>")
    assert default.calls() == (3 if learned else 11)
    np.testing.assert_array_equal(default.state()[2], named.state()[2])
    if not learned:
        with pytest.raises(ModelError, match="trained on the integrated virial"):
            run("<virial>action</virial>")


class ExtendedStep:
    """One step without thermostats, as a map of the atoms, the cell and the piston."""

    def __init__(self, start, tmp_path, barostat, virial):
        model = random_model_file(tmp_path / "random.safetensors", cutoff=3.5)
        atoms = sheared(crystal(1).repeat((2, 1, 1)))
        atoms.rattle(0.1)
        fixcom = "<fixcom>false</fixcom>"
        motion = npt(barostat, virial, source=f"model='{model}'", timestep=30, extra=fixcom)
        motion = motion.replace("1e-10", "1e-13")
        self.run = start(
            xml.simulation(xml.system(motion, atoms, pressure=1), xml.potential(atoms=1))
        )
        self.run.steps(2)
        self.barostat = self.run.motion.barostat

    def get(self):
        return (*self.run.state(), np.array(self.barostat.p).copy())

    def __call__(self, q, p, h, piston):
        beads = self.run.system.beads
        beads.q, beads.p = q.reshape(1, -1), p.reshape(1, -1)
        self.run.system.cell.h, self.barostat.p = h, piston
        self.run.motion.step()
        return self.get()


def jacobian(function, point, scales):
    columns = [
        function(point + 1e-5 * shift) - function(point - 1e-5 * shift) for shift in np.diag(scales)
    ]
    return np.array(columns).T / 2e-5 / scales[:, None]


@pytest.mark.parametrize("virial", VIRIALS)
@pytest.mark.parametrize("mode", ["isotropic", "flexible", "anisotropic"])
def test_the_extended_step_is_reversible(start, tmp_path, mode, virial):
    step = ExtendedStep(start, tmp_path, xml.barostat(mode, 3000, bath=False), virial)
    q, p, h, piston = step.get()
    q1, p1, h1, piston1 = step(q, p, h, piston)
    assert np.abs(h1 - h).max() > 1e-4
    for back, first in zip(step(q1, -p1, h1, -piston1), (q, -p, h, -piston), strict=True):
        np.testing.assert_allclose(back, first, atol=1e-9 * np.abs(first).max())


@pytest.mark.slow
@pytest.mark.parametrize("axes", [1, 3], ids=["isotropic", "flexible diagonal"])
def test_the_extended_step_from_the_action_is_symplectic(start, tmp_path, axes):
    """The canonical pairs are the scaled coordinates and their momenta, and strain and piston."""
    kind = ("isotropic", 3000) if axes == 1 else ("flexible", 3000, DIAGONAL)
    step = ExtendedStep(start, tmp_path, xml.barostat(*kind, bath=False), "action")
    q, p, h0, piston = step.get()

    def canonical(q, p, h, piston):
        stretch = h.diagonal() / h0.diagonal()
        momenta = piston if axes == 1 else piston.diagonal()
        return np.r_[(q / stretch).flat, np.log(stretch[:axes]), (p * stretch).flat, momenta]

    def advance(x):
        q, strain, p, momenta = np.split(x, [6, 6 + axes, 12 + axes])
        stretch = np.exp(strain) * np.ones(3)
        state = q.reshape(2, 3) * stretch, p.reshape(2, 3) / stretch, stretch[:, None] * h0
        return canonical(*step(*state, momenta if axes == 1 else np.diag(momenta)))

    scales = np.r_[np.ones(6), np.full(axes, 0.1), np.full(6, 10.0), np.full(axes, 100.0)]
    matrix = jacobian(advance, canonical(q, p, h0, piston), scales)
    form = np.kron([[0, 1], [-1, 0]], np.eye(6 + axes))
    # The atoms must act on the piston far more strongly than the error that is allowed below.
    assert np.abs(matrix[-axes:, :6]).max() > 1e-4
    np.testing.assert_allclose(matrix.T @ form @ matrix, form, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("virial", VIRIALS)
def test_with_shear_the_extended_step_keeps_the_ensembles_measure(start, tmp_path, virial):
    """That is dq dp dp_h dh / (h_xx³ h_yy² h_zz), as for i-PI's own equations of motion."""
    step = ExtendedStep(start, tmp_path, xml.barostat("flexible", 3000, bath=False), virial)
    upper = np.triu_indices(3)

    def flat(q, p, h, piston):
        return np.r_[q.flat, p.flat, h[upper], piston[upper]]

    def advance(x):
        h, piston = np.zeros((2, 3, 3))
        h[upper], piston[upper] = x[12:18], x[18:]
        return flat(*step(x[:6], x[6:12], h, piston))

    before = step.get()
    growth = np.prod((step(*before)[2].diagonal() / before[2].diagonal()) ** [3, 2, 1])
    matrix = jacobian(advance, flat(*before), np.repeat([1.0, 10.0, 1.0, 100.0], 6))
    assert abs(growth - 1) > 1e-4
    assert np.linalg.det(matrix) == pytest.approx(growth, abs=1e-6)
