"""How far a running i-PI has come, seen from its files."""

import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from ipi_symplectic.launch.input_reader import InputSummary
from ipi_symplectic.launch.processes import Tail


@dataclass(frozen=True)
class Timing:
    """How far a run came, and how long it took.

    :param step: that of the last line of properties.
    :param wall_time: in seconds, start-up included.
    :param seconds_per_step: from the first line of properties after the start to the last, so
        without start-up; ``None`` if there were too few.
    """

    step: int
    wall_time: float
    seconds_per_step: float | None


class StepCounter:
    """Counts the lines of a properties file, whatever its columns.

    :param label: of the progress bar; ``None`` for none.
    :ivar blown_up: whether an energy, temperature or volume in the last line is not finite.
    """

    def __init__(self, summary: InputSummary, label: str | None) -> None:
        self.step = summary.first_step
        self._began = time.monotonic()
        self._marks: list[tuple[int, float]] = []
        self.table = summary.folder / summary.table[0] if summary.table else None
        self.blown_up, self._watched = False, summary.state_columns
        self._stride = summary.table[1] if summary.table else 1
        # A new run writes a line for step 0, once it has moved an earlier run's file aside.
        self._line = summary.first_step // self._stride if summary.first_step else -1
        self._earlier = _inode(self.table)
        self._tail = Tail(self.table, from_end=True) if self.table and summary.first_step else None
        self._bar = tqdm(
            desc=label,
            initial=summary.first_step,
            total=summary.last_step,
            unit="step",
            disable=label is None,
            miniters=1,
            mininterval=0.2 if sys.stderr.isatty() else 10.0,
        )

    def update(self) -> None:
        """Look for new lines."""
        if self._tail is None:
            if self.table is None or _inode(self.table) in (None, self._earlier):
                return
            self._tail = Tail(self.table, from_end=False)
        lines = [line for line in self._tail.new_lines() if not line.startswith("#")]
        self._line += len(lines)
        if lines:
            words = lines[-1].split()
            self.blown_up = any(
                word.lstrip("-") in ("nan", "inf")
                for k, word in enumerate(words)
                if k in self._watched
            )
        self._advance(self._line * self._stride, self._tail.written)

    def read_log(self, line: str) -> None:
        """Take a line of i-PI's log, which must do if there are no properties."""
        if self.table is None and (match := re.search(r"timings at MD step +(\d+)", line)):
            self._advance(int(match[1]) + 1, time.time())

    def close(self) -> None:
        self._bar.close()

    def timing(self) -> Timing:
        """Return the state so far."""
        pace = None
        if len(self._marks) == 2:
            (first, began), (last, ended) = self._marks
            pace = (ended - began) / (last - first)
        return Timing(self.step, time.monotonic() - self._began, pace)

    def _advance(self, step: int, when: float) -> None:
        if step > self.step:
            self._bar.update(step - self.step)
            self.step = step
            self._marks[1:] = [(step, when)]


def _inode(path: Path | None) -> int | None:
    try:
        return path.stat().st_ino if path else None
    except FileNotFoundError:
        return None
