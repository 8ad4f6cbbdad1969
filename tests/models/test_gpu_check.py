"""The trial step, and the way back from a GPU that fails it. A second CPU model plays the GPU."""

import pytest
import torch
from support.metatomic_models import oscillator_file

from ipi_symplectic import ModelError, load_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.gpu_check import AGREEMENT, checked_on_gpu, disagreement
from ipi_symplectic.models.metatomic.adapter import MetatomicModel

GPU = torch.device("cuda", 0)


def plain(name="al-emt-30fs", **options):
    return load_model(name, device="cpu", backend="torch", allow_unfit=True, **options)


@pytest.mark.parametrize("name", shipped_models())
def test_rounding_is_far_from_failing_the_trial(name):
    assert 0 < disagreement(plain(name), plain(name, dtype="float64")) < AGREEMENT / 20


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda networks: None, None),
        (lambda networks: networks.action.energy_scale.mul_(1.01), "differs from the CPU's by"),
        (lambda networks: networks.corrector.force_scale.mul_(2), "differs from the CPU's by"),
        (lambda networks: networks.action.energy_scale.fill_(torch.nan), "by inf"),
        (lambda networks: networks.action.readout.double(), "failed on cuda:0"),
    ],
)
def test_a_gpu_serves_only_if_it_agrees_with_the_cpu(caplog, fault, words):
    def load(device):
        model = plain()
        if device == GPU:
            fault(model.networks)
            model.plays_the_gpu = True
        return model

    found = checked_on_gpu(load, GPU, named=False)
    assert hasattr(found, "plays_the_gpu") == (words is None) == (not caplog.text)
    if words is not None:
        assert words in caplog.text and "runs on the CPU" in caplog.text
        with pytest.raises(ModelError, match=words):
            checked_on_gpu(load, GPU, named=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*deprecated")
def test_a_model_s_supported_devices_are_respected(tmp_path, caplog):
    path = oscillator_file(tmp_path / "s.pt")

    def load(device):
        return MetatomicModel(str(path), True, device, None, True)

    assert checked_on_gpu(load, GPU, named=False).device.type == "cpu"
    assert "s.pt does not support cuda:0, so it runs on the CPU" in caplog.text
    with pytest.raises(ModelError, match="s.pt does not run on cuda:0, only on cpu"):
        checked_on_gpu(load, GPU, named=True)
    with pytest.raises(ModelError, match="does not run on cpu, only on cuda"):
        load_model(oscillator_file(tmp_path / "g.pt", devices=["cuda"]), device="cpu")
