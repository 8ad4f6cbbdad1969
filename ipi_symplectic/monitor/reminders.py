"""Warnings that return, at a growing distance, while their cause lasts."""

import logging
from dataclasses import dataclass

_LOG = logging.getLogger(__name__)
#: Steps from a warning to its first repeat. Each later wait is twice the one before.
FIRST_WAIT = 50
#: So many failures are all logged, and after them only the powers of two.
FIRST_FAILURES = 8


def is_logged(failure: int) -> bool:
    """Say whether a failure, counted from 1, is logged."""
    return failure <= FIRST_FAILURES or failure.bit_count() == 1


@dataclass
class _Cause:
    first: int
    last: int
    due: int
    wait: int = FIRST_WAIT


class Reminders:
    """Logs the first sight of each cause, and then ever fewer.

    :ivar said: the number of warnings that were logged.
    """

    def __init__(self) -> None:
        self._causes: dict[str, _Cause] = {}
        self.said = 0

    def note(self, subject: str, step: int, text: str) -> None:
        """Note that a cause holds in this step.

        :param subject: what tells this cause from others, in a few words for :meth:`spans`.
        """
        cause = self._causes.setdefault(subject, _Cause(step, step, step))
        cause.last = step
        if step >= cause.due:
            cause.due, cause.wait = step + cause.wait, 2 * cause.wait
            since = "" if step == cause.first else f", first seen in step {cause.first}"
            self.say(f"{text} (step {step}{since})")

    def say(self, text: str) -> None:
        """Log a warning that needs no spacing."""
        self.said += 1
        _LOG.warning(text)

    def spans(self) -> list[str]:
        """Return each cause's subject, with the first and the last step in which it held."""
        return [
            f"{subject} in step {cause.first}"
            if cause.first == cause.last
            else f"{subject} between steps {cause.first} and {cause.last}"
            for subject, cause in self._causes.items()
        ]
