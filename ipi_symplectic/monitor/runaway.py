"""Ends a run whose temperature or volume has left, by itself, all that it was given or taught."""

import math

from ipi_symplectic.errors import ModelError
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import Baseline

#: A run has run away when it is this many times hotter than anything that it was given, and also
#: hotter than the training data. Equipartition can double a temperature, but no more.
HEATING_FACTOR = 2.0
#: It must be beyond that by this many standard deviations of the temperature of so few atoms.
HEATING_DEVIATIONS = 3.0
#: In K: stands for the hottest training state of a model that does not record it.
HOTTEST_UNKNOWN = 2000.0
#: The temperature is judged by its mean over about this many steps.
HEATING_STEPS = 10
#: The factor by which a volume may leave the training range. Melting gives about 1.1.
VOLUME_FACTOR = 1.3
#: The same from the starting volume, with no training range.
VOLUME_FACTOR_UNKNOWN = 2.0
#: A gas of n atoms may add the factor exp(this/√n): eight standard deviations of its volume.
GAS_DEVIATIONS = 8.0
#: RESTART holds nine digits.
_ROUNDING = 1e-6


def too_hot(given: float, coordinates: int, trained: float = 0.0) -> float:
    """Return the temperature in K above which a run has run away.

    :param given: the highest temperature that it was started from or held at.
    :param coordinates: the number that are free to move.
    :param trained: the hottest state that its model has learned.
    """
    scatter = 1 + HEATING_DEVIATIONS * math.sqrt(2 / coordinates)
    return scatter * max(HEATING_FACTOR * given, trained)


class Runaway:
    """Follows one system. What is done to it between steps, as by a script, counts as given.

    :param coordinates: the number that are free to move.
    """

    def __init__(self, tally: Tally, coordinates: int) -> None:
        self._tally, self._coordinates = tally, coordinates

    def begin(self, temperature: float, target: float, volume: float = 0.0) -> None:
        """Note the state before a step.

        :param target: the thermostat's temperature in K, or 0.
        :param volume: per atom in Å³, or 0 without a barostat.
        """
        tally = self._tally
        added = temperature - tally.temperature
        given = min(tally.given_temperature + added, temperature)
        tally.given_temperature = max(tally.given_temperature, given, target)
        tally.mean_temperature += added
        if not (tally.given_volume and math.isclose(volume, tally.volume, rel_tol=_ROUNDING)):
            tally.given_volume = volume
        tally.temperature, tally.volume = temperature, volume

    def end(self, baseline: Baseline, temperature: float, volume: float = 0.0) -> None:
        """Judge the state after the step.

        :raises ModelError: if it has run away.
        """
        tally = self._tally
        mean = tally.mean_temperature + (temperature - tally.mean_temperature) / HEATING_STEPS
        hottest = baseline.temperature or HOTTEST_UNKNOWN
        if mean > too_hot(tally.given_temperature, self._coordinates, trained=hottest):
            trained = f" and the model was trained up to {hottest:.0f} K"
            raise ModelError(
                f"the temperature has run away to {temperature:.0f} K, though the run was given at "
                f"most {tally.given_temperature:.0f} K{trained if baseline.temperature else ''}; "
                "relax the starting structure, solve each step to a tolerance, or set audit to "
                "see the model's error"
            )
        if tally.given_volume and volume and not self._is_sound(volume, baseline):
            raise ModelError(
                f"the volume has run away from {tally.given_volume:.4g} to {volume:.4g} Å³ per "
                "atom; check the pressure, raise the barostat's tau, or train on such volumes"
            )
        tally.temperature, tally.mean_temperature, tally.volume = temperature, mean, volume

    def _is_sound(self, volume: float, baseline: Baseline) -> bool:
        given = self._tally.given_volume
        if baseline.largest_volume:
            low, high = min(given, baseline.smallest_volume), max(given, baseline.largest_volume)
            return low / VOLUME_FACTOR < volume < high * VOLUME_FACTOR
        factor = VOLUME_FACTOR_UNKNOWN * math.exp(GAS_DEVIATIONS / math.sqrt(self._coordinates / 3))
        return given / factor < volume < given * factor
