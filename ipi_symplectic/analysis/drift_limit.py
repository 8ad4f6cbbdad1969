"""How fast the energy may drift: one rule for the proof of ``learn`` and for ``report``."""

#: A thermostat removes this much heat unnoticed, in meV/atom/ps, at this temperature in K.
HARMLESS_DRIFT, ROOM_TEMPERATURE = 0.02, 300.0


def drift_limit(temperature: float, at_room_temperature: float = HARMLESS_DRIFT) -> float:
    """Return the limit in meV/atom/ps, which is in proportion to the temperature in K."""
    return at_room_temperature * temperature / ROOM_TEMPERATURE
