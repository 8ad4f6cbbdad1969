"""Show that the memory of i-PI and of the driver stays flat over a long run.

    python regtests/memory.py [STEPS]

It exits with status 1 if either process grows by more than 2 MB after the first tenth of the run.
"""

import sys
import tempfile
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ase.build import bulk  # noqa: E402
from support import ipi_inputs as xml  # noqa: E402
from support.processes import Processes, wait_until  # noqa: E402

LIMIT = 2.0
SAMPLES = 10


def measure(steps):
    """Yield the step and both resident sizes in MB, for 32 Al atoms in NPT."""
    baths = xml.thermostat("svr") + xml.barostat(tau=2000)
    motion = xml.motion("npt", baths, "<virial>action</virial>", "forcefield='stepper'", 30)
    system = xml.system(motion, bulk("Al", a=4.02, cubic=True).repeat(2))
    forcefields = xml.potential(atoms=1) + xml.socket()
    stride = max(steps // SAMPLES, 1)
    # The run outlasts the last sample, and is ended then.
    text = xml.simulation(system, forcefields, 2 * steps, stride, ["step", "temperature"])
    with tempfile.TemporaryDirectory() as folder, Processes(folder) as processes:
        ipi = processes.ipi(text.replace("flush='0'", "flush='1'"))
        driver = processes.driver("stepper", "--model", "al-emt-30fs")
        table = Path(folder, "run.out")

        def samples():
            assert ipi.running, ipi.output
            assert driver.running, driver.output
            return table.read_text().count("\n  ") - 1 if table.exists() else 0

        for sample in range(1, SAMPLES + 1):
            wait_until(lambda sample=sample: samples() >= sample, "the next output", 600 + stride)
            sizes = [psutil.Process(p.pid).memory_info().rss / 1e6 for p in (ipi, driver)]
            yield sample * stride, *sizes


def main(steps="20000"):
    print(f"{'step':>8}{'i-PI/MB':>10}{'driver/MB':>11}")
    rows = []
    for row in measure(int(steps)):
        rows.append(row)
        print("{:8d}{:10.1f}{:11.1f}".format(*row), flush=True)
    growth = [max(row[k] for row in rows) - rows[0][k] for k in (1, 2)]
    print("{:>8}{:10.1f}{:11.1f}".format("growth", *growth))
    return int(max(growth) > LIMIT)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
