"""Clean virtual environments outside the checkout, used as a user would use them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
_READ_ONLY = 'mount --bind -o ro "$0" "$0" && ! test -w "$0/lib" && exec "$@"'


def succeed(*argv, **options):
    """A command's result, which must be a success."""
    done = subprocess.run(
        list(map(str, argv)), capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
    )
    assert done.returncode == 0, f"{argv}:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done


def find_python(version):
    """An interpreter of this version that can make environments: ours, on PATH, pyenv's or uv's."""
    name = f"python{version}"
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    candidates = [sys.executable, shutil.which(name), *pyenv.glob(f"versions/*/bin/{name}")]
    candidates += Path(sys.base_prefix).parent.glob(f"3.*/bin/{name}")  # Installed beside ours.
    if shutil.which("uv"):
        found = subprocess.run(["uv", "python", "find", version], capture_output=True, text=True)
        candidates.append(found.stdout.strip())
    ask = "import ensurepip, sys; print('%d.%d' % sys.version_info[:2], end='')"
    for python in filter(None, candidates):
        if subprocess.run([python, "-c", ask], capture_output=True, text=True).stdout == version:
            return python
    raise RuntimeError(f"there is no {name}: put one on PATH, or install it with pyenv or uv")


def snapshot_checkout(folder):
    """Make `folder` a repository that holds the work tree as it is now, committed or not."""
    listing = succeed("git", "ls-files", "-zco", "--exclude-standard", cwd=CHECKOUT).stdout
    for name in listing.split("\0"):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        succeed(*git, *arguments, cwd=folder)


class Environment:
    """An activated environment in `folder`/venv. Its commands run in `folder`."""

    def __init__(self, python, folder):
        self.folder, self.venv, self.cache = folder, folder / "venv", folder / "cache"
        self.read_only = False
        succeed(python, "-m", "venv", self.venv)
        ours = ("PYTHON", "DCR_", "NUMBA_", "VIRTUAL_ENV")
        self._variables = {k: v for k, v in os.environ.items() if not k.startswith(ours)}
        self._variables["PATH"] = os.pathsep.join([str(self.venv / "bin"), os.environ["PATH"]])

    def install(self, line, cwd=None, **variables):
        succeed("sh", "-c", line, cwd=cwd or self.folder, env=self._variables | variables)

    def run(self, program, *arguments):
        """With `read_only`, the environment is mounted so that not even root can write to it."""
        wrapper = ["unshare", "--mount", "sh", "-c", _READ_ONLY, self.venv] * self.read_only
        env = self._variables | {"XDG_CACHE_HOME": str(self.cache)}
        return succeed(*wrapper, self.venv / "bin" / program, *arguments, cwd=self.folder, env=env)

    def compile_solver(self):
        self.run("python", "-c", "import dcr_core; dcr_core.warm_up()")
