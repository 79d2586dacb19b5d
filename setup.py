"""Adds the start-up hook (see ryu_apps/boot.py) to wheels, editable ones too."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

HOOK = 'import importlib.util as u; u.find_spec("ryu_apps") and __import__("ryu_apps.boot")\n'


class BuildWithHook(build_py):
    def run(self) -> None:
        super().run()
        install = self.get_finalized_command("install")
        root = install.install_lib if self.editable_mode else self.build_lib
        Path(root, "ryu_dcr.pth").write_text(HOOK)


setup(cmdclass={"build_py": BuildWithHook})
