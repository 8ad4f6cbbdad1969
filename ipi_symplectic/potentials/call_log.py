"""Counts of a potential's calls and of their failures, which any process may add to."""

from dataclasses import dataclass
from pathlib import Path

from ipi_symplectic.io.atomic import writing

_LONGEST_REASON = 300
_FAILED = "failed "
_LOST = "lost "


@dataclass(frozen=True)
class Failures:
    """What has gone wrong so far. It is false if nothing has.

    :param calls: the tries that failed, though a later one may have succeeded.
    :param lost: the trajectories and energies that were given up.
    :param reason: of the last of either.
    """

    calls: int = 0
    lost: int = 0
    reason: str = ""

    def __bool__(self) -> bool:
        return bool(self.calls or self.lost)

    def __str__(self) -> str:
        return (
            f"failed calls of the potential: {self.calls}; results lost: {self.lost}; the last "
            f"reason: {self.reason}"
        )


@dataclass(frozen=True)
class CallCounter:
    """Counts in files, so that they outlast a kill: a byte for a call, and a line for a failure."""

    path: Path

    def __call__(self) -> None:
        _append(self.path, ".")

    def __int__(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def note_failure(self, reason: str) -> None:
        """Count a try that failed."""
        self._note(_FAILED, reason)

    def note_loss(self, reason: str) -> None:
        """Count a result that was given up."""
        self._note(_LOST, reason)

    @property
    def failures(self) -> Failures:
        """All that has been noted."""
        path = self._failure_file
        lines = path.read_text("utf-8", "replace").splitlines() if path.exists() else []
        calls, lost = ([x for x in lines if x.startswith(kind)] for kind in (_FAILED, _LOST))
        return Failures(len(calls), len(lost), lines[-1].partition(" ")[2] if lines else "")

    @property
    def _failure_file(self) -> Path:
        return self.path.with_name("failures")

    def _note(self, kind: str, reason: str) -> None:
        _append(self._failure_file, f"{kind}{' '.join(reason.split())[:_LONGEST_REASON]}\n")


def _append(path: Path, text: str) -> None:
    with writing(path), path.open("ab") as file:
        file.write(text.encode(errors="replace"))
