"""Launches of kernels as data, which can be compiled side by side and held in a CUDA graph."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch

from ipi_symplectic.models.devices import available_cores


@dataclass(frozen=True)
class Launch:
    """One call of a Triton kernel."""

    kernel: Any
    grid: tuple[int, ...]
    arguments: tuple[Any, ...]
    warps: int = 4

    def __call__(self) -> None:
        self.kernel[self.grid](*self.arguments, num_warps=self.warps)

    def compiled(self) -> Any:
        """Return its code, from Triton's cache if it is there."""
        return self.kernel.warmup(*self.arguments, grid=self.grid, num_warps=self.warps)

    @property
    def variant(self) -> tuple[Any, ...]:
        """What tells its code from that of another launch."""
        constants = (self.arguments[k] for k in self.kernel.constexprs)
        return self.kernel, self.warps, *constants


Work = Callable[[], object]


def compile_all(launches: Sequence[Launch], device: torch.device) -> None:
    """Compile and load kernels for the current card, in threads: most of the work is in C++."""

    def load(launch: Launch) -> object:
        torch.cuda.set_device(index)
        return launch.compiled().run

    if device.type == "cuda":
        index, distinct = torch.cuda.current_device(), {each.variant: each for each in launches}
        with ThreadPoolExecutor(available_cores()) as pool:
            list(pool.map(load, distinct.values()))


def recorded(work: Sequence[Work], device: torch.device) -> Work:
    """Return a function that does all this work; on a GPU it replays a CUDA graph."""

    def in_turn() -> None:
        for each in work:
            each()

    if device.type != "cuda" or not work:
        return in_turn
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.stream(torch.cuda.Stream(device)):
        # Another thread, such as a potential's, may go on using the card meanwhile.
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            in_turn()
        finally:
            graph.capture_end()
    return graph.replay
