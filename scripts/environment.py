"""Make the scripts' virtual environment, or bring it up to date, and print its `bin` folder.

Run it through scripts/environment, which finds a Python that is new enough.

The environment is .venv-scripts, so a .venv of your own is never touched. With --lowest it is
.venv-lowest, and has the lowest version of each package that pyproject.toml allows. With
--newest it is .venv-newest, on the newest Python of this machine for which everything installs.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
IS_LOWEST = "--lowest" in sys.argv
IS_NEWEST = "--newest" in sys.argv
ENVIRONMENT = ROOT / f".venv-{'lowest' if IS_LOWEST else 'newest' if IS_NEWEST else 'scripts'}"
PYTHON = ENVIRONMENT / "bin" / "python"
# Written last and removed first, so it is missing after an interrupted install.
RECEIPT = ENVIRONMENT / "installed.json"


def succeeds(*command: object) -> bool:
    try:
        done = subprocess.run([str(word) for word in command], stdout=sys.stderr)
    except OSError:
        return False
    return done.returncode == 0


def read_receipt() -> dict:
    """What was installed, or nothing if the environment is unfinished, moved or broken."""
    try:
        receipt = json.loads(RECEIPT.read_text())
    except (OSError, ValueError):
        return {}
    return receipt if receipt.get("root") == str(ROOT) and PYTHON.exists() else {}


def create(python: object) -> None:
    shutil.rmtree(ENVIRONMENT, ignore_errors=True)
    without_pip = ["--without-pip"] if IS_NEWEST and shutil.which("uv") else []
    if not succeeds(python, "-m", "venv", *without_pip, ENVIRONMENT):
        sys.exit("Can't make a virtual environment. On Debian or Ubuntu, install python3-venv.")


def newest_pythons() -> list[Path]:
    """One of each release from this one on, newest first: from the path, pyenv and uv."""
    homes = [
        Path(os.environ.get("PYENV_ROOT", "~/.pyenv"), "versions"),
        Path(os.environ.get("UV_PYTHON_INSTALL_DIR", "~/.local/share/uv/python")),
    ]
    folders = [*os.get_exec_path(), *(own for h in homes for own in h.expanduser().glob("*/bin"))]
    found = {sys.version_info.minor: Path(sys.executable)}
    for python in (own for folder in folders for own in Path(folder).glob("python3.*")):
        minor = int(python.suffix[1:]) if python.suffix[1:].isdigit() else 0
        is_newer = minor > sys.version_info.minor and minor not in found
        # pyenv puts a stand-in for each of its versions on the path, and most of them fail.
        if is_newer and subprocess.run([python, "-V"], capture_output=True).returncode == 0:
            found[minor] = python
    return [found[minor] for minor in sorted(found, reverse=True)]


def lowest_versions(extras: list[str]) -> list[str]:
    """Each declared floor as an exact version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    requirements, waiting = list(project["dependencies"]), list(extras)
    while waiting:
        for requirement in project["optional-dependencies"][waiting.pop()]:
            own_extras = re.fullmatch(rf"{project['name']}\[(.*)\]", requirement)
            waiting += own_extras[1].split(",") if own_extras else []
            requirements.append(requirement)
    return [requirement.replace(">=", "==") for requirement in requirements if ">=" in requirement]


def installer() -> tuple[object, ...]:
    """uv if it is there, since it takes seconds where pip takes minutes."""
    if shutil.which("uv"):
        return ("uv", "pip", "install", "--python", PYTHON)
    return (PYTHON, "-m", "pip", "install", "--disable-pip-version-check")


def update(extras: set[str]) -> None:
    project = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    receipt = read_receipt()
    installed = set(receipt.get("extras", ()))
    if receipt.get("project") == project and extras <= installed:
        return

    print(f"Installing into {ENVIRONMENT}. This takes a few minutes, once.", file=sys.stderr)
    RECEIPT.unlink(missing_ok=True)
    wanted = sorted(extras | installed)
    package = f"{ROOT}[{','.join(wanted)}]" if wanted else ROOT
    pins = lowest_versions(wanted) if IS_LOWEST else []
    # Numba, for one, comes out some time after a new Python.
    for python in newest_pythons() if IS_NEWEST else [sys.executable]:
        if IS_NEWEST or not receipt:
            create(python)
        if succeeds(*installer(), "--quiet", "--editable", package, *pins):
            break
    else:
        sys.exit("The install failed, as explained above. The next run starts it afresh.")
    if IS_NEWEST:
        succeeds(PYTHON, "--version")
    RECEIPT.write_text(json.dumps({"root": str(ROOT), "project": project, "extras": wanted}))


def main() -> None:
    # Two scripts started together must not install into the same folder.
    with open(__file__, "rb") as lock:
        with contextlib.suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        update(set(sys.argv[1:]) - {"--lowest", "--newest"})
    print(PYTHON.parent)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
