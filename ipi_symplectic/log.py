"""How notes, warnings and errors reach the user.

Every module logs them to ``logging.getLogger(__name__)``: a note at ``INFO``, and the others at
their own levels. Each front end has one handler, which gives them its form: :func:`on_terminal` for
the commands, and one each for the driver, i-PI and ASE.
"""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: Takes the level and the text of a record.
Handler = Callable[[int, str], None]

# Each system of i-PI steps in a thread of its own, and names itself in its messages.
_handler: ContextVar[Handler | None] = ContextVar("handler", default=None)


@contextlib.contextmanager
def handled_by(handler: Handler) -> Iterator[None]:
    """Give a handler all that this thread logs within a block, or within a decorated function."""
    token = _handler.set(handler)
    try:
        yield
    finally:
        _handler.reset(token)


def with_level(level: int, text: str) -> str:
    """Start a warning or an error with that word, and leave a note as it is."""
    return text if level < logging.WARNING else f"{logging.getLevelName(level).lower()}: {text}"


def on_terminal(level: int, text: str) -> None:
    """Write a line to standard error, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write(with_level(level, text), file=sys.stderr, nolock=True)


def nowhere(level: int, text: str) -> None:
    """Drop a record."""


class _ToFrontEnd(logging.Handler):
    """Outside any front end, records go to the terminal unless the program has set up logging."""

    def emit(self, record: logging.LogRecord) -> None:
        handler = _handler.get() or (nowhere if logging.root.handlers else on_terminal)
        handler(record.levelno, record.getMessage())


logging.getLogger(__package__).addHandler(_ToFrontEnd())
logging.getLogger(__package__).setLevel(logging.INFO)
