"""Install the start-up hook through which the stock ``i-pi`` finds this package.

All metadata is in setup.cfg. A ``.pth`` file works only at the top of site-packages, which no
declarative option reaches.
"""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

HOOK = "_ipi_symplectic_hook"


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


setup(cmdclass={"build_py": BuildWithHook})
