"""The ``symplectic_*`` output properties."""

from functools import partial
from typing import Any

from ipi_symplectic.motion.record import NUMBERS, Record

_AS_NAMED = ("residual", "failures", "fallbacks", "error", "error_limit", "audits", "novelty")
_FIELDS = {"iterations": "evaluations", "acceptance": "acceptance"} | {n: n for n in _AS_NAMED}
_HELP = {name: field.metadata["help"] for name, field in NUMBERS.items()} | {
    "acceptance": "The share of Metropolis tests accepted, so far."
}


def property_table(record: Record) -> dict[str, dict[str, Any]]:
    """Return entries for i-PI's ``property_dict`` that read this record."""
    return {
        f"symplectic_{name}": {
            "dimension": "undefined",
            "help": _HELP[field],
            "func": partial(getattr, record, field),
        }
        for name, field in _FIELDS.items()
    }
