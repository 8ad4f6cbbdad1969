"""The Slurm example's script, with stand-ins for Slurm's commands and real i-PI and drivers."""

import os
import re
import shutil
import signal
import subprocess
import sysconfig
from pathlib import Path

import pytest
from support.processes import read_properties, wait_until

STAND_INS = {
    "hostname": "echo 127.0.0.1",
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "sbatch": 'echo "$@" >> submitted',
}


def prepare(folder, stand_ins):
    """Copy the example with two replicas, and return the environment of its job."""
    shutil.copytree(Path(__file__).parents[1] / "examples/slurm", folder, dirs_exist_ok=True)
    (folder / "bin").mkdir()
    for name, body in stand_ins.items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / "bin" / name).chmod(0o755)
    text = re.sub(r"<instance> \[ [456]\d0 \] </instance>", "", (folder / "input.xml").read_text())
    (folder / "input.xml").write_text(text)
    path = [str(folder / "bin"), sysconfig.get_path("scripts"), os.environ["PATH"]]
    return {"PATH": os.pathsep.join(path), "SLURM_CPUS_PER_TASK": "1"}


def test_a_job_that_made_no_step_is_not_submitted_again(tmp_path):
    stuck = {"i-pi": "kill -USR1 $PPID; touch RESTART", "i-pi-driver-symplectic": "true"}
    env = prepare(tmp_path, STAND_INS | stuck)
    (tmp_path / "start.extxyz").touch()
    (tmp_path / "RESTART").write_text("<simulation>\n   <step>70</step>\n</simulation>\n")
    job = subprocess.run(["bash", "job.sh"], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert job.returncode == 1 and "made no step" in job.stderr
    assert not (tmp_path / "submitted").exists()


@pytest.mark.slow
def test_it_stops_at_the_signal_and_the_next_job_continues(tmp_path, processes):
    env = prepare(tmp_path, STAND_INS)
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
