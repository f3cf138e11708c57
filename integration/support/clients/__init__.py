"""Small apps that use real SDKs, and the means to run them."""

import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
# Bugsink needs version 2 of the SDK, so version 3 is installed apart.
NEWEST_PYTHON_SDK = FOLDER.parents[2] / "target/python-sdk"
PYTHON_APP = (sys.executable, str(FOLDER / "python_app.py"))
NODE_APP = ("node", str(FOLDER / "node_app.mjs"))


def environment(**variables: str) -> dict[str, str]:
    """This process's environment, without whatever could lead a client away from loopback."""
    inherited = {name: value for name, value in os.environ.items()
                 if not name.lower().endswith("_proxy") and not name.startswith(("SENTRY_", "OTEL_"))}
    return inherited | variables


def run(*command: str, folder: Path | None = None, **variables: str) -> str:
    """Runs a client to its successful end, and returns what it printed."""
    result = subprocess.run(command, cwd=folder, env=environment(**variables), stdin=subprocess.DEVNULL,
                            capture_output=True, text=True, timeout=80, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def command(app: str) -> tuple[str, ...]:
    """Returns the command that runs an app of this folder, on the newest SDK of its language."""
    if app.endswith(".mjs"):
        return "node", str(FOLDER / app)
    assert NEWEST_PYTHON_SDK.exists(), "`.ci/run` installs the newest Python SDK"
    return "env", f"PYTHONPATH={NEWEST_PYTHON_SDK}", sys.executable, str(FOLDER / app)
