import subprocess
import sys

import numpy as np
import pytest


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    X = random.normal(size=(120, 3)) * [1, 10, 0.1]
    return X, X @ [2, -0.3, 10] + 5 + random.normal(size=120)


@pytest.fixture
def python(tmp_path):
    """Runs a text as script.py in a folder of its own."""

    def python(text, **options):
        (tmp_path / "script.py").write_text(text)
        command = [sys.executable, "script.py"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=90, **options)

    return python
