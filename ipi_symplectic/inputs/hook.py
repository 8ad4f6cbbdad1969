"""Wait for i-PI's motion inputs to be imported, then register ``symplectic_ml`` with them.

i-PI has no plug-in registry. setup.py installs a copy of this file, with a ``.pth`` file that calls
:func:`install` in every Python process, so it must import nothing that Python has not loaded.
"""

import sys

TARGET = "ipi.inputs.motion.motion"


class _Watcher:
    """A finder for ``TARGET`` alone, and the loader that registers the mode once that has run."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> object:
        if name != TARGET:
            return None
        from importlib.machinery import PathFinder

        spec = PathFinder.find_spec(name, path)  # type: ignore[arg-type]
        if spec is not None and spec.loader is not None:
            self._loader = spec.loader
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: object) -> None:
        return None

    def exec_module(self, module: "type(sys)") -> None:  # type: ignore[valid-type]
        module.__loader__ = module.__spec__.loader = self._loader  # type: ignore[attr-defined]
        self._loader.exec_module(module)
        try:
            from ipi_symplectic.inputs.registration import register

            register(module)
        except Exception as error:  # A broken plug-in must not stop ordinary i-PI runs.
            print(f"ipi-symplectic is not available to i-PI: {error!r}", file=sys.stderr)


def install() -> None:
    """Start watching; a second call does nothing."""
    if not any(isinstance(finder, _Watcher) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Watcher())  # type: ignore[arg-type]
