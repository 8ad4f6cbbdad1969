"""Whether an input of i-PI samples the Boltzmann distribution, but for the errors of its steps."""

import math
from collections.abc import Iterator

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_xml import SystemNode, mode_of
from ipi_symplectic.step import DEFAULT_TOLERANCE

#: Each obeys detailed balance and books its heat. ``benchmarks/bias.py`` plants a bias under each.
THERMOSTATS = ("langevin", "svr", "pile_l", "pile_g", "gle", "ffl")
BAROSTATS = ("isotropic", "flexible", "anisotropic", "stochastic-rescaling")
#: A solve that is looser than this no longer keeps phase-space volume well.
_LOOSEST = 10 * DEFAULT_TOLERANCE
#: Relative. It allows for a temperature that was converted to other units and rounded.
_SAME_TEMPERATURE = 1e-4


def sampled_temperature(system: SystemNode) -> float:
    """Return the temperature in K, or raise an :class:`InputError` that says what is in the way."""
    try:
        obstacle = next(_obstacles(system), None)
    except ValueError as error:
        obstacle = f"the run's XML holds a value that cannot be read ({error})"
    if obstacle:
        raise InputError(obstacle)
    return _temperature(system)


def not_canonical(
    mode: str, temperature: float, centroid: float, matrix: np.ndarray | None
) -> str | None:
    """Name a thermostat of i-PI's if it does not keep the Maxwell distribution at a temperature.

    :param centroid: its ``pile_centroid_t``, in the unit of that temperature, or 0.
    :param matrix: its ``<C>`` in that unit, if the input gave one.
    """
    if mode == "cl":
        return "the cl thermostat"
    if centroid > 0 and not math.isclose(centroid, temperature, rel_tol=_SAME_TEMPERATURE):
        return "one whose pile_centroid_t is not the temperature of the ensemble"
    if matrix is not None:
        canonical = temperature * np.eye(math.isqrt(matrix.size)).ravel()
        if np.abs(matrix.ravel() - canonical).max() > _SAME_TEMPERATURE * temperature:
            return "a GLE with a <C> matrix of its own"
    return None


def _temperature(system: SystemNode) -> float:
    kelvins = system.kelvins("ensemble/temperature")
    return 0.0 if kelvins is None else float(kelvins[0])


def _obstacles(system: SystemNode) -> Iterator[str]:
    node = system.node
    if (motion := mode_of(node.find("motion"))) not in ("dynamics", "symplectic_ml"):
        yield f'<motion mode="{motion}"> does more than plain dynamics'
    if (smotion := mode_of(system.root.find("smotion"))) not in ("", "dummy"):
        yield f'<smotion mode="{smotion}"> changes the ensemble as the run goes on'
    if system.beads > 1:
        yield "the run is a path integral"
    ensemble = mode_of(node.find("motion/dynamics")) or "nve"
    thermostat = "motion/dynamics/thermostat"
    if not system.thermostat or not _temperature(system) > 0:
        yield "the run has no thermostat"
    if ensemble not in ("nvt", "npt", "nst"):
        yield f'it was not tried with <dynamics mode="{ensemble}">'
    yield from _of_thermostat(system, thermostat)
    if ensemble != "nvt":
        if (barostat := mode_of(node.find("motion/dynamics/barostat"))) not in BAROSTATS:
            yield f"it was not tried with the barostat {barostat!r}"
        yield from _of_thermostat(system, "motion/dynamics/barostat/thermostat")
    if int(node.findtext("motion/symplectic/metropolis", "0")):
        yield "the Metropolis test has removed it"
    if node.find("motion/symplectic/iterations") is not None:
        yield "a step with a fixed number of <iterations> does not keep phase-space volume"
    if float(node.findtext("motion/symplectic/tolerance", "0")) > _LOOSEST:
        yield f"a step with a <tolerance> above {_LOOSEST:g} does not keep phase-space volume"


def _of_thermostat(system: SystemNode, path: str) -> Iterator[str]:
    mode, temperature = mode_of(system.node.find(path)), _temperature(system)
    if mode and mode not in THERMOSTATS:
        yield f"it needs one of the thermostats {', '.join(THERMOSTATS)}, and this one is {mode}"
    centroid, matrix = system.kelvins(f"{path}/pile_centroid_t"), system.kelvins(f"{path}/C")
    if name := not_canonical(mode, temperature, 0.0 if centroid is None else centroid[0], matrix):
        yield f"it needs thermostats that keep the Maxwell distribution, and {name} does not"
