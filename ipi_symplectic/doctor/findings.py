"""The outcome of a check, and running a check where its crash cannot take the others with it."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, Literal

from ipi_symplectic.errors import SymplecticError

REPORT = "if that does not help, report this output"


@dataclass(frozen=True)
class Finding:
    """What one check saw.

    :param status: a ``warning`` is something that costs speed or convenience, but no result.
    :param remedy: what to do, unless the status is ``ok``.
    :param values: the numbers and names in ``detail``, for programs.
    """

    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str
    remedy: str = ""
    values: dict[str, Any] = field(default_factory=dict)


def in_words(error: BaseException) -> str:
    """Return one line on a fault of any kind."""
    if isinstance(error, SymplecticError):
        return " ".join(str(error).split())
    return f"{type(error).__name__}: " + str(error).strip().partition("\n")[0]


def isolated(
    name: str, remedy: str, seconds: float, check: Callable[..., Iterable[Any]], *arguments: Any
) -> Generator[Any, None, None]:
    """Yield what ``check(*arguments)`` yields in a new process.

    If it raises, crashes or is silent for ``seconds``, the last item is a failure with this name.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(theirs, name, remedy, check, arguments))
    process.start()
    theirs.close()
    try:
        while ours.poll(seconds):
            if (item := ours.recv()) is None:
                process.join(seconds)
                return
            yield item
        yield Finding(name, "failed", f"there was no answer within {seconds:g} s", remedy)
    except EOFError:
        process.join()
        code = process.exitcode or 0
        how = f"by {signal.Signals(-code).name}" if code < 0 else f"with status {code}"
        yield Finding(name, "failed", f"its process was ended {how}", remedy)
    finally:
        # A run that is asked first stops i-PI and its drivers.
        for end in (process.terminate, process.kill):
            end()
            process.join(20)


def _serve(
    pipe: Connection, name: str, remedy: str, check: Callable[..., Iterable[Any]], arguments: tuple
) -> None:
    try:
        for item in check(*arguments):
            pipe.send(item)
    except KeyboardInterrupt:
        return
    except Exception as error:
        pipe.send(Finding(name, "failed", in_words(error), remedy))
    pipe.send(None)
