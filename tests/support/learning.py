"""``learn`` with a tenth of its usual steps, which is enough for an easy material."""

import dataclasses
import sys
from pathlib import Path

IMPLICIT = {
    "ROUGH": (60, 20, 0),
    "MAIN": (140, 15, 5),
    "FURTHER": (30, 5, 0),
    "FINISH": (0, 10, 10),
}
IMPLICIT |= {"CLOSER": IMPLICIT["FURTHER"], "THOROUGH": IMPLICIT["MAIN"]}
EXPLICIT = {"ROUGH": (20, 60, 0), "MAIN": (80, 80, 0), "FURTHER": (30, 0, 0)}
EXPLICIT["THOROUGH"] = EXPLICIT["MAIN"]
#: Stands for ``i-pi-symplectic``, as the ``prefix`` of :func:`support.commands.command`.
BRIEF_COMMAND = [sys.executable, "-P", str(Path(__file__))]


def shorten(patch, most_steps, most_rounds):
    """Shorten the fits and the excursions through a ``pytest.MonkeyPatch``."""
    from ipi_symplectic.learning import excursions, policy
    from ipi_symplectic.learning.kinds import KINDS

    for kind, table in ((KINDS["implicit"], IMPLICIT), (KINDS["explicit"], EXPLICIT)):
        for purpose, usual in kind.fits.items():
            steps = tuple(min(count, most_steps) for count in table[purpose.name])
            short = dataclasses.replace(usual, steps=steps, batch_atoms=30)
            patch.setitem(kind.fits, purpose, short)
    patch.setattr(policy, "MOST_ROUNDS", most_rounds)
    patch.setattr(excursions, "WORK", 0)


if __name__ == "__main__":
    import pytest

    from ipi_symplectic.cli.main import main
    from ipi_symplectic.learning import task

    shorten(pytest.MonkeyPatch(), 1000, 2)
    task.WIDTH = 0.0
    sys.exit(main(sys.argv[1:]))
