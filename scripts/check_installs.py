"""Show that a wheel, and an install from a git URL, work outside the checkout.

Each goes into a new environment that holds links to the dependencies installed here, and to the
declared ones only. That takes no time, and still catches a dependency that was left undeclared.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def run(*command, cwd, path=None, status=0):
    """Run a command and return what it printed; stop everything if its status is another."""
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in ("PYTHONPATH", "PYMARRAY_DATA") and not (path and name == "R_HOME")
    }
    environment |= {"PATH": str(path)} if path else {}
    done = subprocess.run(
        command,
        cwd=cwd,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode != status:
        sys.exit(f"{' '.join(map(str, command))} ended with {done.returncode}:\n{done.stdout}")
    return done.stdout


def link(requirements, site, extras=()):
    """Link the installed distributions that meet ``requirements``, and theirs, into ``site``."""
    for requirement in map(Requirement, requirements):
        marker = requirement.marker
        if marker and not any(marker.evaluate({"extra": extra}) for extra in ("", *extras)):
            continue
        found = distribution(requirement.name)
        tops = {file.parts[0] for file in found.files} - {"..", "__pycache__"}
        new = [top for top in tops if not (site / top).exists()]
        for top in new:
            (site / top).symlink_to(found.locate_file(top))
        if new or requirement.extras:
            link(found.requires or [], site, requirement.extras)


def install(home, target, requirements):
    """Install ``target`` into the environment at ``home``, and return its command."""
    if not home.exists():
        venv.create(home, symlinks=True)
    link(requirements, next(home.glob("lib/python*/site-packages")))
    run(sys.executable, "-m", "pip", "--python", home / "bin/python", "install", target, cwd=home)
    return home / "bin/pymarray"


def demo_without_r(home, target):
    command = install(home, target, PROJECT["dependencies"])
    run(command, "demo", "--out", "demo", cwd=home, path=command.parent)
    assert (home / "demo/results.tsv").stat().st_size > 0
    said = run(command, "parity", "demo/analysis.h5ad", cwd=home, path=command.parent, status=1)
    assert "not run" in said and "Traceback" not in said, said


def from_git(folder):
    demo_without_r(folder / "git", f"git+{ROOT.as_uri()}")
    return "An install from a git URL runs the demo without R."


def from_wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT, cwd=folder)
    wheel, home = next(folder.glob("dist/*.whl")), folder / "wheel"
    demo_without_r(home, wheel)
    command = install(home, f"{wheel}[r]", PROJECT["optional-dependencies"]["r"])
    run(command, "parity", "demo/analysis.h5ad", "--only", "tl.t_test", cwd=home)
    return "The wheel runs the demo without R, and with the r extra it passes a parity check."


def main():
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        for outcome in [pool.submit(each, Path(folder)) for each in (from_wheel, from_git)]:
            print(outcome.result())


if __name__ == "__main__":
    main()
