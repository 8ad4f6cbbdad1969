"""The bias of the energy and of the pressure under a thermostat, from a trial's runs without one.

The covariance with the true energy gives a bias at the model's own energy, which is not the one at
which a thermostat holds it. That is where the kinetic energy has no bias. So each quantity is moved
along with the kinetic energy, by the slope that their fluctuations show (Lebowitz, Percus and
Verlet, Phys. Rev. 153, 250).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipi_symplectic.analysis.reweighting import FEWEST_LAGS, choose_lag, covariance_terms, widened
from ipi_symplectic.analysis.statistics import Estimate, standard_error
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.task import Start
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.stepping import Score
from ipi_symplectic.units import GPA

_BLOCKS = 16
#: Of a run; two at either end serve only as neighbours.
_FEWEST_SAMPLES = 8
#: The share by which momenta are scaled, to see how the pressure follows them.
_SCALING = 0.01
#: The kinetic energy takes half of any added heat in a crystal, and a third in water. A measured
#: share below this one is noise.
_LEAST_KINETIC_SHARE = 0.1


@dataclass(frozen=True)
class Bias:
    """The model's mean less the true one; ``None`` if the runs cannot tell.

    :param energy: in meV/atom.
    :param pressure: in GPa, of the model's own pressure. That drives a barostat in LAMMPS, and
        with ``virial`` = ``action``.
    """

    energy: Estimate | None = None
    pressure: Estimate | None = None


def judge_bias(
    stepper: Stepper, start: Start, frames: np.ndarray, energies: np.ndarray, scores: list[Score]
) -> Bias:
    """Measure both, with no call of the potential.

    :param frames: positions and momenta, (runs, samples, 2, n, 3).
    :param energies: their true total energies in meV/atom, (runs, samples); NaN where it failed.
    :param scores: of steps from those runs, which give the error of the model's pressure itself.
    """
    masses, known = start.atoms.get_masses(), np.isfinite(energies)
    runs = [own[rows] for own, rows in zip(frames, known, strict=True)]
    totals = [own[rows] * len(masses) / 1000 for own, rows in zip(energies, known, strict=True)]
    kinetic = [kinetic_energy(own[:, 1], masses) for own in runs]
    freedom = max(3 * len(masses) - (3 if start.atoms.pbc.any() else 6), 1)
    potential = [total - own for total, own in zip(totals, kinetic, strict=True)]
    energy = thermostatted_bias(potential, kinetic, totals, freedom)
    if energy is None:
        return Bias()
    misses = np.array([each.pressure_error for each in scores if each.pressure_error is not None])
    pressure = None
    if len(misses) > 1:
        pressures = [_pressures(stepper, start, own) for own in runs]
        every = np.concatenate(runs)
        few = every[:: math.ceil(len(every) / _BLOCKS)]
        faster, usual = (_pressures(stepper, start, few, scale) for scale in (1 + _SCALING, 1))
        growth = float(np.mean(faster - usual)) / _SCALING
        if sampled := thermostatted_bias(pressures, kinetic, totals, freedom, growth):
            error = math.hypot(sampled.error, widened(float(standard_error(misses)), len(misses)))
            pressure = Estimate(sampled.value + float(misses.mean()), error)
    return Bias(energy.scaled(1000 / len(masses)), pressure)


def thermostatted_bias(
    values: Sequence[np.ndarray],
    kinetic: Sequence[np.ndarray],
    totals: Sequence[np.ndarray],
    freedom: int,
    growth: float = 0.0,
) -> Estimate | None:
    """Return the bias of a quantity A, from its samples in each run at constant energy.

    :param kinetic: and ``totals`` are the kinetic and the true total energies, in eV.
    :param growth: the mean of p·∂A/∂p.
    """
    found = [_terms(*run, freedom, growth) for run in zip(values, kinetic, totals, strict=True)]
    terms = [each for each in found if each is not None]
    if len(terms) < len(values) / 2 or sum(map(len, terms)) < _BLOCKS:
        return None
    blocks = np.array_split(np.concatenate(terms), _BLOCKS)
    means = np.array([block.mean(axis=0) for block in blocks])
    own, of_kinetic, slope, share = means.mean(axis=0)
    least = share - standard_error(means[:, 3])
    if not least > _LEAST_KINETIC_SHARE:
        return None
    ratio, shift = slope / share, of_kinetic / share
    scatter = standard_error(means @ [1, -ratio, -shift, ratio * shift])
    # The error of a quotient is larger on the side where its divisor is smaller.
    scatter *= share / least
    return Estimate(float(own - ratio * of_kinetic), widened(float(scatter), len(means)))


def _terms(
    values: np.ndarray, kinetic: np.ndarray, total: np.ndarray, freedom: int, growth: float
) -> np.ndarray | None:
    """Return the terms, (t, 4), of the biases of A and K at constant energy, dA/dE and dK/dE."""
    if len(values) < _FEWEST_SAMPLES or not np.isfinite(values).all():
        return None
    thermal = 2 * kinetic.mean() / freedom
    try:
        lag = choose_lag(values, total / thermal)
    except InputError:
        # With no thermostat, a crystal's modes keep their energies for longer than a trial lasts.
        # What is that slow is left out.
        lag = max(len(values) // FEWEST_LAGS, 1)
    canonical = freedom / 2 * thermal**2  # the variance of the kinetic energy
    columns = [
        covariance_terms(values, total / thermal, lag),
        covariance_terms(kinetic, total / thermal, lag),
        (thermal * growth / 2 - covariance_terms(values, kinetic, lag)) / canonical,
        1 - covariance_terms(kinetic, kinetic, lag) / canonical,
    ]
    return np.transpose(columns)


def _pressures(
    stepper: Stepper, start: Start, frames: np.ndarray, scale: float = 1.0
) -> np.ndarray:
    """Return the model's mean pressure in GPa over the step from each frame."""
    atoms, timestep = start.atoms, stepper.model.info.timestep
    system, found = (atoms.numbers, atoms.get_masses(), atoms.cell.array), []
    for positions, momenta in frames:
        request = StepRequest(*system, positions, scale * momenta, timestep, impulse=True)
        (result,) = stepper.step_batch([request])
        found.append(math.nan if result.impulse is None else np.trace(result.impulse))
    return np.array(found) / (3 * timestep * atoms.get_volume() * GPA)
