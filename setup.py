"""Install the start-up hook through which the stock ``i-pi`` finds this package, and build the C++.

All metadata is in setup.cfg. A ``.pth`` file works only at the top of site-packages, which no
declarative option reaches.
"""

import os
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import CompileError

HOOK = "_ipi_symplectic_hook"
NATIVE = Path("ipi_symplectic/models/native")
native = runpy.run_path(str(NATIVE / "build.py"))
#: The set of vector instructions of each library, by the name that setuptools knows it under.
KERNELS = {
    ".".join((NATIVE / native["library_name"](name)).with_suffix("").parts): name
    for name in native["instruction_sets"]()
}

#: pip hides the warnings of a build, so whoever must have the libraries sets this variable.
SWITCH = "IPI_SYMPLECTIC_REQUIRE_KERNEL"
REQUIRED = os.environ.get(SWITCH, "").lower() not in ("", "0", "off", "no", "false")


class BuildWithHook(build_py):
    def run(self):
        super().run()
        # An editable install discards build_lib; its install_lib is the root of the wheel.
        install = self.get_finalized_command("install")
        root = Path(install.install_lib if self.editable_mode else self.build_lib)
        root.mkdir(parents=True, exist_ok=True)
        # As a top-level module, the hook loads without the package and what that imports.
        self.copy_file("ipi_symplectic/inputs/hook.py", str(root / f"{HOOK}.py"))
        (root / "ipi_symplectic.pth").write_text(f"import {HOOK}; {HOOK}.install()\n")


class BuildKernels(build_ext):
    """Builds plain shared libraries, which ctypes loads. Unless required, they may be missing."""

    def get_ext_filename(self, fullname):
        return str(Path(*fullname.split("."))) + ".so"

    def build_extensions(self):
        with ThreadPoolExecutor() as pool:
            list(pool.map(self.build_extension, self.extensions))

    def build_extension(self, extension):
        output = Path(self.get_ext_fullpath(extension.name))
        try:
            native["compile_library"](output, native["INSTRUCTION_FLAGS"][KERNELS[extension.name]])
        except native["BuildError"] as error:
            output.unlink(missing_ok=True)
            if REQUIRED:
                message = f"{output.name} was not built, and {SWITCH} demands it: {error}"
                raise CompileError(message) from error
            self.warn(f"{output.name} was not built, so steps will be slower: {error}")


class WheelForEveryPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(name, [str(NATIVE / "src" / "symplectic.cpp")], optional=not REQUIRED)
        for name in KERNELS
    ],
    cmdclass={
        "build_py": BuildWithHook,
        "build_ext": BuildKernels,
        "bdist_wheel": WheelForEveryPython,
    },
)
