"""The package's units in i-PI's atomic units."""

from ipi.utils.units import unit_to_internal

from ipi_symplectic.units import FS

ANGSTROM = unit_to_internal("length", "angstrom", 1.0)
DALTON = unit_to_internal("mass", "dalton", 1.0)
FEMTOSECOND = unit_to_internal("time", "femtosecond", 1.0)
ELECTRONVOLT = unit_to_internal("energy", "electronvolt", 1.0)
KELVIN = unit_to_internal("temperature", "kelvin", 1.0)
#: √(eV·u). Taken from i-PI's electronvolt, which is rounded apart from its other constants, it
#: would make a free atom's Δq differ from h·p/m.
MOMENTUM = DALTON * ANGSTROM * FS / FEMTOSECOND
#: eV·fs.
ACTION = MOMENTUM * ANGSTROM * FS
