"""Which back end a model gets, and what a user is told when it is not the fast one."""

import subprocess
import sys
import textwrap

import pytest
from support.networks import aluminium, random_model_file

from ipi_symplectic import Drivers, Dynamics, InputError, load_model, simulate
from ipi_symplectic.launch.simulation import last_state
from ipi_symplectic.models.native import library

ALUMINIUM = "al-emt-30fs"


def python(code):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_auto_is_native_on_a_cpu_except_for_float64(tmp_path):
    precise = random_model_file(tmp_path / "precise.safetensors", dtype="float64")
    for source, options, backend in [
        (ALUMINIUM, {}, "native"),
        (ALUMINIUM, {"direct": "al-sevennet-30fs", "compile": "on"}, "native"),
        (ALUMINIUM, {"backend": "torch"}, "torch"),
        (ALUMINIUM, {"dtype": "float64"}, "torch"),
        (precise, {}, "torch"),
        (precise, {"dtype": "float32"}, "native"),
    ]:
        assert load_model(source, device="cpu", **options).backend == backend


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "fast"}, "one of auto, native, torch"),
        ({"backend": "native", "dtype": "float64"}, "only in float32"),
        ({"backend": "native", "device": "cuda"}, "only on the CPU"),
        ({"compile": "yes"}, "one of auto, on, off"),
    ],
)
def test_options_that_cannot_be_met(options, words):
    with pytest.raises(InputError, match=words):
        load_model(ALUMINIUM, **options)


def test_the_widest_vectors_of_the_processor_are_used():
    assert load_model(ALUMINIUM, backend="native").instructions == library.usable_instructions()[0]


def test_neither_ase_dynamics_nor_the_driver_import_torch():
    python(f"""
        import os, sys
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
        from ase import units
        from ase.build import bulk
        from ipi_symplectic.ase import SymplecticNVE
        from ipi_symplectic.cli.driver import main
        SymplecticNVE(bulk("Al", cubic=True), 30 * units.fs, "{ALUMINIUM}").run(2)
        unserved = ["-u", "-a", f"nobody-{{os.getpid()}}", "--wait", "0.01s"]
        assert main([*unserved, "--model", "{ALUMINIUM}"]) == 1
        assert "torch" not in sys.modules
    """)


def test_a_gpu_is_looked_for_in_torch_only_with_a_driver_and_a_build_for_it(tmp_path):
    (tmp_path / "torch").mkdir()
    (tmp_path / "torch" / "__init__.py").write_text(
        "class cuda:\n    is_available = lambda: True\n    device_count = lambda: 4\n"
    )
    python(f"""
        import os, pathlib, sys
        from ipi_symplectic.models import devices
        sys.path.insert(0, {str(tmp_path)!r})
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        devices._GPU_FILES = [{str(tmp_path)!r}]
        version = pathlib.Path({str(tmp_path)!r}, "torch", "version.py")
        version.write_text("cuda: str | None = None\\nhip: str | None = None\\n")
        assert devices.gpu_count() == 0 and "torch" not in sys.modules
        version.write_text("cuda: str | None = '13.0'\\nhip: str | None = None\\n")
        assert devices.gpu_count() == 4
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_too_little_memory_is_an_error_after_which_the_model_still_works():
    said = python(f"""
        import resource
        import psutil
        from ase.build import bulk
        from ipi_symplectic import Stepper, StepRequest, load_model

        def request(cells):
            a = bulk("Al", a=4.02, cubic=True).repeat(cells)
            state = (a.cell.array, a.positions, 0.01 * a.positions)
            return StepRequest(a.numbers, a.get_masses(), *state, 30.0)

        stepper = Stepper(load_model("{ALUMINIUM}", backend="native"))
        small, large = request(2), request(30)
        before = stepper.step(small).dp
        limit = psutil.Process().memory_info().vms + 150_000_000
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
        try:
            stepper.step(large)
        except MemoryError as error:
            print(error)
        assert (stepper.step(small).dp == before).all()
    """)
    assert "too little memory for a step of 108000 atoms" in said


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_restarted_run_ends_where_an_unbroken_one_does(tmp_path, backend):
    drivers = Drivers(ALUMINIUM, backend=backend, device="cpu")
    for folder, steps in (("whole", 10), ("parts", 5), ("parts", 10)):
        simulate(
            tmp_path / folder, aluminium(), Dynamics(30.0, steps, "nvt", energies=False), drivers
        )
    assert f"({backend})" in (tmp_path / "parts" / "driver-stepper-1.log").read_text()
    whole, parts = (last_state(tmp_path / folder) for folder in ("whole", "parts"))
    assert abs(whole.positions - aluminium().positions).max() > 0.05
    assert abs(whole.positions - parts.positions).max() < 2e-5
