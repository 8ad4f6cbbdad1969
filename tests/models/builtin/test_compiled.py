"""A compiled S³: it is right, it is cached, and it is dropped when it is not to be trusted."""

import logging
import shutil

import numpy as np
import pytest
import torch
from support.networks import aluminium, thermal_request

from ipi_symplectic import load_model
from ipi_symplectic.models.builtin import compiler
from ipi_symplectic.models.builtin.compiled import Kernel
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit import path
from ipi_symplectic.models.builtin.implicit.model import ACTION_AXES

pytestmark = pytest.mark.xdist_group("compiled")
needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="there is no C++ compiler")


def model(mode="off", patience=np.inf):
    """Only S³ is ever compiled here: each network takes most of a minute."""
    loaded = load_model("al-emt-30fs", device="cpu", compile="off", backend="torch")
    loaded.action = Kernel(loaded.networks.action, ACTION_AXES, mode, patience)
    return loaded


def change(stepping, repeats=2, **options):
    return stepping.advance([thermal_request(aluminium(repeats), **options)], False)[0].change


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        # With pytest's handlers on this logger, torch would record every detail of its tracing.
        patch.setattr(logging.getLogger("torch.__trace"), "handlers", [])
        stepping = model("auto", patience=40)
        change(stepping, iterations=1)
        assert not stepping.action.compiled_for(32)
        change(stepping, iterations=1)
        assert stepping.action.compiled_for(32)
        yield stepping.action.path


@pytest.mark.slow
@pytest.mark.timeout(900)
@needs_compiler
class TestWithCode:
    def test_cached_code_serves_every_size_from_the_first_step(self, cache, monkeypatch, caplog):
        monkeypatch.delattr(compiler, "build")
        compiled, plain, calls = model("auto"), model(), []
        # A perfect crystal at rest has no forces, only rounding errors that no two ways share.
        change(compiled, rattle=0.0, temperature=0.0)
        compiled.networks.action.register_forward_hook(lambda *_: calls.append(1))
        for repeats in (1, 2, 3):
            np.testing.assert_allclose(change(compiled, repeats), change(plain, repeats), atol=2e-5)
        assert compiled.action.compiled_for(32) and not calls and not caplog.text
        assert list(cache.parent.iterdir()) == [cache]

    def test_code_that_disagrees_with_plain_torch_is_dropped(self, cache, monkeypatch, caplog):
        monkeypatch.setattr(path, "_OFFSET", 0.3)
        stepping = model("auto")
        np.testing.assert_array_equal(change(stepping), change(model()))
        assert not stepping.action.compiled_for(32)
        assert "compiled code differs from plain torch" in caplog.text

    def test_damaged_code_is_named(self, cache, tmp_path, monkeypatch, caplog):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        damaged = compiler.cache_folder() / cache.name
        damaged.parent.mkdir()
        damaged.write_bytes(cache.read_bytes()[:5000])
        np.testing.assert_array_equal(change(model("auto")), change(model()))
        assert "runs uncompiled" in caplog.text and f"delete {damaged}" in caplog.text


def test_code_is_loaded_on_the_gpu_that_was_named(monkeypatch, tmp_path):
    monkeypatch.setattr(
        "torch._inductor.aoti_load_package", lambda path, device_index: device_index
    )
    assert compiler.load(tmp_path, torch.device("cuda", 3)) == 3
    assert compiler.load(tmp_path, torch.device("cpu")) == -1


def test_auto_compiles_on_any_device_by_its_calls_and_survives_a_failure(
    monkeypatch, tmp_path, caplog
):
    class Doubling(torch.nn.Module):
        def forward(self, graph, values):
            return 2 * values

    def no_compiler(*_):
        raise RuntimeError("no compiler was found")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(compiler, "build", no_compiler)
    kernel = Kernel(Doubling(), (".N",), "auto", patience=950)
    monkeypatch.setattr(compiler, "_code", str)
    with torch.device("meta"):
        graph = Graph(torch.zeros(5, 1, 8).long(), torch.ones(3, 5, 1, 8), torch.ones(5, 1))
        for call in range(1, 12):
            assert kernel(graph, torch.ones(3, 5))[0].shape == (3, 5)
            assert ("runs uncompiled" in caplog.text) == (call >= 10)
    assert caplog.text.count("no compiler was found") == 1
