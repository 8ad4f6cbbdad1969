"""Writing files so that a kill never leaves half of one."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from ipi_symplectic.errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` if the block ends without error."""
    temporary = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def refuse_to_replace(path: Path, force: bool, is_own: Callable[[Path], bool]) -> None:
    """Refuse an output path that holds something which the command did not make.

    :param is_own: says whether the existing file or folder is one of the command's own outputs.
    """
    if not force and os.path.lexists(path) and not is_own(path):
        raise InputError(
            f"{path} exists and was not made by this command; choose another name, or give "
            "--force to replace it"
        )
