"""The ``symplectic_*`` output properties."""

from functools import partial
from typing import Any

from ipi_symplectic.motion.record import Record

_PROPERTIES = {
    "symplectic_iterations": ("evaluations", "The S3 evaluations in the last step."),
    "symplectic_residual": ("residual", "The last step's residual, to compare with the tolerance."),
    "symplectic_failures": ("failures", "The solves that did not converge, so far."),
    "symplectic_acceptance": ("acceptance", "The share of Metropolis tests accepted, so far."),
}


def property_table(record: Record) -> dict[str, dict[str, Any]]:
    """Return entries for i-PI's ``property_dict`` that read this record."""
    return {
        name: {"dimension": "undefined", "help": text, "func": partial(getattr, record, field)}
        for name, (field, text) in _PROPERTIES.items()
    }
