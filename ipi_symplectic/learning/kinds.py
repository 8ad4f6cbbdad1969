"""Which kinds of model are tried, and in which order."""

from collections.abc import Callable

from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.explicit import Explicit
from ipi_symplectic.learning.implicit import Implicit
from ipi_symplectic.learning.journal import Journal
from ipi_symplectic.learning.kind import Kind
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.models.builtin.storage import ModelFile

#: By the name that ``--kind`` takes; ``auto`` tries them in this order.
KINDS: dict[str, Callable[[], Kind]] = {"explicit": Explicit, "implicit": Implicit}


def asked_kind(options: LearnOptions, start: ModelFile | None) -> str:
    """Return the kind of ``--kind`` or of the model from ``--from``, or ``auto``."""
    if options.kind != "auto" and options.kind not in KINDS:
        raise InputError(f"--kind must be auto or {' or '.join(KINDS)}, got {options.kind!r}")
    if start is None:
        return options.kind
    own = start.networks.architecture.kind
    if options.kind not in ("auto", own):
        raise InputError(
            f"{options.start} is an {own} model, and --from keeps its kind; drop --kind, or give "
            "its data with --data in place of --from"
        )
    return own


def kinds_to_try(asked: str, journal: Journal) -> list[Kind]:
    """A folder keeps the kind that it was begun for. One that records none is of the implicit."""
    begun = journal.value("kind", lambda: "implicit" if journal.has("periods") else asked)
    name = begun if asked == "auto" else asked
    return [make() for own, make in KINDS.items() if name in ("auto", own)]
