"""A model with an objection runs only for those who insist, and still opens to be looked at."""

import json

import pytest
import safetensors.numpy
from support import ipi_inputs as xml
from support.commands import command
from support.metal import STEP, warm
from support.processes import Processes

from ipi_symplectic import ModelError, load_model
from ipi_symplectic.ase import SymplecticNVE
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import FORMAT

UNFIT, REFUSAL = "al-sevennet-30fs", "NOT fit to run: its drift is 0.034"


def an_input(source):
    motion = xml.motion(options=xml.UNAUDITED, source=source, timestep=30)
    fields = xml.potential() + xml.socket() * ("stepper" in source)
    return xml.simulation(xml.system(motion, warm()), fields, 3, properties=["step"])


def test_in_python():
    for load in (load_model, lambda name, **options: SymplecticNVE(warm(), STEP, name, **options)):
        with pytest.raises(ModelError, match=REFUSAL):
            load(UNFIT)
        load(UNFIT, allow_unfit=True)


@pytest.mark.slow
def test_the_commands(tmp_path):
    (tmp_path / "input.xml").write_text(an_input("forcefield='stepper'"))
    with Processes(tmp_path) as processes:
        for words in (
            f"run input.xml -S {processes.prefix} --model {UNFIT}",
            f"export {UNFIT} --format lammps -o m.txt",
        ):
            assert REFUSAL in command(words, tmp_path, 1)
            command(f"{words} --allow-unfit", tmp_path)
        assert "NOT fit to run" in command("models", tmp_path)
        warm().write(tmp_path / "al.xyz")
        assert "drift" in command(
            f"check {UNFIT} al.xyz --calculator emt --steps 20", tmp_path, (0, 3)
        )


@pytest.mark.slow
def test_stock_ipi_with_a_driver_or_a_model_of_its_own(tmp_path):
    with Processes(tmp_path) as processes:
        ipi = processes.ipi(an_input("forcefield='stepper'"))
        processes.driver("stepper", "--model", UNFIT)
        assert ipi.wait() == 1 and REFUSAL in ipi.output
        ipi = processes.ipi(an_input(f"model='{UNFIT}'"))
        assert ipi.wait() == 1 and REFUSAL in ipi.output
        processes.ipi(an_input(f"model='{UNFIT}' allow_unfit='true'")).finish()
        assert "allow_unfit='True'" in (tmp_path / "RESTART").read_text()


@pytest.mark.parametrize("change", [{"numbers": [500]}, {"masses": ["x"]}, {"timestep": -1}])
def test_an_impossible_record_is_damage(tmp_path, change):
    with safetensors.safe_open(path := builtin_path(UNFIT), "numpy") as stored:
        record = json.dumps(json.loads(stored.metadata()[FORMAT]) | change)
    safetensors.numpy.save_file(safetensors.numpy.load_file(path), tmp_path / "m", {FORMAT: record})
    with pytest.raises(ModelError, match="damaged"):
        load_model(tmp_path / "m", allow_unfit=True)
