"""The errors that a user can cause and mend. Each message names the cause and the fix."""


class SymplecticError(Exception):
    """Base of this package's errors; the commands print it without a traceback."""


class InputError(SymplecticError, ValueError):
    """An option, structure, trajectory or data set cannot be used."""


class ModelError(SymplecticError):
    """A model cannot be loaded, or was not made for the system that it was given."""


class SolverError(SymplecticError):
    """The implicit midpoint equation of a step was not solved."""


class WireError(SymplecticError):
    """The other end of a socket sent something that this end cannot accept."""
