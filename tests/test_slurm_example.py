"""The Slurm example's script, with stand-ins for Slurm's commands and real i-PI and drivers."""

import os
import re
import shutil
import signal
import sysconfig
from pathlib import Path

import pytest
from support.processes import read_properties, wait_until

STAND_INS = {
    "hostname": "echo 127.0.0.1",
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "sbatch": 'echo "$@" >> submitted',
}


@pytest.mark.slow
def test_it_stops_at_the_signal_and_the_next_job_continues(tmp_path, processes):
    shutil.copytree(Path(__file__).parents[1] / "examples/slurm", tmp_path, dirs_exist_ok=True)
    (tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    text = re.sub(
        r"<instance> \[ [456]\d0 \] </instance>", "", (tmp_path / "input.xml").read_text()
    )
    (tmp_path / "input.xml").write_text(text)
    path = [str(tmp_path / "bin"), sysconfig.get_path("scripts"), os.environ["PATH"]]
    env = {"PATH": os.pathsep.join(path), "SLURM_CPUS_PER_TASK": "1"}

    first, table = processes.start("bash", "job.sh", env=env), tmp_path / "T350_run.out"
    wait_until(
        lambda: not first.running or (table.exists() and "1.00000000e+02" in table.read_text()),
        "the 100th step",
    )
    os.kill(first.pid, signal.SIGUSR1)
    first.finish()
    restart = (tmp_path / "RESTART").read_text()
    total = int(re.search(r"<step>(\d+)", restart)[1]) // 100 * 100 + 100
    restart = re.sub(r"<total_steps>\d+", f"<total_steps>{total}", restart)
    (tmp_path / "RESTART").write_text(restart)
    processes.start("bash", "job.sh", env=env).finish()
    assert read_properties(table)["step"].tolist() == list(range(0, total + 1, 100))
    assert (tmp_path / "submitted").read_text() == "job.sh\n"
    assert not (tmp_path / "EXIT").exists()
