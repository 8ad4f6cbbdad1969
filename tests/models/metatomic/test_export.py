"""Exported files: where they are written, and that no device is frozen into them."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch
from support.networks import aluminium, random_model_file, thermal_request

from ipi_symplectic import InputError, ModelError, SolverSettings, Stepper, load_model
from ipi_symplectic.models.metatomic.export import export_model
from ipi_symplectic.models.metatomic.scripting import traced

pytestmark = [pytest.mark.xdist_group("export"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A model with every kind of layer but the gated corrector, exported beside it."""
    path = random_model_file(tmp_path_factory.mktemp("export") / "deep.safetensors", deep=True)
    export_model(str(path), path.parent, "float64")
    return path


@pytest.mark.slow
def test_no_device_is_frozen_into_the_code(source, tmp_path):
    files = [*source.parent.glob("*.pt"), *export_model("al-emt-30fs", tmp_path)]
    files += export_model("al-emt-30fs-explicit", tmp_path / "explicit")
    assert len(files) == 6
    for path in files:
        with zipfile.ZipFile(path) as archive:
            code = [archive.read(name) for name in archive.namelist() if name.endswith(".py")]
            constants = [e.file_size for e in archive.infolist() if "/constants/" in e.filename]
        assert len(code) > 5 and not any(b'device("cpu")' in text for text in code)
        # Constants stay on the CPU when a model moves, which only single numbers may do.
        assert constants and max(constants) <= 8


@pytest.mark.parametrize("make", [lambda: torch.arange(7), lambda: torch.tensor([1.0] * 7)])
def test_a_network_that_would_stay_on_the_cpu_is_not_traced(make):
    class Rooted(torch.nn.Module):
        def forward(self, index, vectors, species, u):
            return u * make()

    with pytest.raises(ModelError, match="on the CPU alone, since the trace of Rooted"):
        traced(Rooted(), torch.ones(1), species=1, arrays=1)


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
@pytest.mark.parametrize("name", ["al-emt-30fs", "al-emt-30fs-explicit"])
def test_both_files_step_on_a_gpu_as_on_the_cpu(name, tmp_path):
    action, direct = export_model(name, tmp_path, "float64")
    solved = thermal_request(aluminium(), tolerance=1e-9)
    guessed = replace(solved, settings=SolverSettings(iterations=0))
    for files, request in (((action, direct), solved), ((None, direct), guessed)):
        models = [load_model(*files, device=device) for device in ("cuda", "cpu")]
        assert str(models[0].device).startswith("cuda")
        found, expected = (Stepper(model).step(request) for model in models)
        np.testing.assert_allclose([found.dq, found.dp], [expected.dq, expected.dp], atol=1e-7)


@pytest.mark.slow
def test_an_exported_model_computes_with_the_masses_that_it_is_given(source):
    request = thermal_request(aluminium(1), tolerance=1e-10)
    request = replace(request, masses=1.0005 * request.masses)
    found = Stepper(load_model(source.with_name("symplectic.pt"))).step(request)
    np.testing.assert_allclose(found.dq, Stepper(load_model(source)).step(request).dq, atol=1e-8)


@pytest.mark.slow
def test_only_its_own_files_are_replaced_without_force(source, tmp_path):
    (tmp_path / "direct.pt").write_text("a week of training")
    with pytest.raises(InputError, match="direct.pt exists.*--force"):
        export_model("al-emt-30fs", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a week of training"]
    own = source.with_name("symplectic.pt").read_bytes()
    (tmp_path / "symplectic.pt").write_bytes(own)
    with pytest.raises(InputError, match="direct.pt exists"):
        export_model("al-emt-30fs", tmp_path)
    export_model("al-emt-30fs", tmp_path, force=True)
    assert (tmp_path / "symplectic.pt").read_bytes() != own
    assert load_model(tmp_path / "symplectic.pt", tmp_path / "direct.pt").info.timestep == 30
