"""``learn`` with a tenth of its usual steps, which is enough for an easy material."""

import sys

STEPS = {"ROUGH": (60, 20, 0), "MAIN": (140, 15, 5), "FURTHER": (30, 5, 0), "FINISH": (0, 10, 10)}
STEPS["CLOSER"] = STEPS["FURTHER"]
BRIEF = f"""
import dataclasses, sys
from ipi_symplectic.cli.main import main
from ipi_symplectic.learning import implicit, loop, task
for name, steps in {STEPS}.items():
    usual = implicit.SETTINGS[name]
    implicit.SETTINGS[name] = dataclasses.replace(usual, steps=steps, batch_atoms=30)
loop._MOST_ROUNDS, task.WIDTH = 2, 0.0
sys.exit(main(sys.argv[1:]))
"""
#: Stands for ``i-pi-symplectic``, as the ``prefix`` of :func:`support.commands.command`.
BRIEF_COMMAND = [sys.executable, "-c", BRIEF]
