"""The peers' own Python environment."""

import subprocess
import sys
from functools import cached_property
from pathlib import Path

from benchmarks.compare.processes import ROOT

REQUIREMENTS = ROOT / "benchmarks" / "peers" / "requirements.txt"
DEFAULT_FOLDER = ROOT / ".venv-peers"


class PeerEnvironment:
    def __init__(self, python: Path | None) -> None:
        self._given = python

    @cached_property
    def python(self) -> Path:
        """The interpreter that was given, or else the default one, installed on first use."""
        if self._given is not None:
            return self._given.absolute()  # resolving the link would leave the environment
        python = DEFAULT_FOLDER / "bin" / "python"
        installed = DEFAULT_FOLDER / "installed-requirements.txt"
        if not installed.exists() or installed.read_text() != REQUIREMENTS.read_text():
            print(f"Installing the peers in {DEFAULT_FOLDER}", file=sys.stderr)
            subprocess.run([sys.executable, "-m", "venv", DEFAULT_FOLDER], check=True)
            subprocess.run(
                [python, "-m", "pip", "install", "-r", REQUIREMENTS], check=True, stdout=sys.stderr
            )
            installed.write_text(REQUIREMENTS.read_text())
        return python
