"""Running ``i-pi-symplectic`` as a user does."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "ipi_symplectic"]


def command(words, folder, expect=0, prefix=COMMAND):
    """Run to the end, check the exit status, and return all that was printed."""
    done = subprocess.run(
        [*prefix, *words.split()], cwd=folder, capture_output=True, text=True, timeout=280
    )
    output = done.stdout + done.stderr
    assert done.returncode in (expect if isinstance(expect, tuple) else (expect,)), output
    assert "Traceback" not in output, output
    return output
