"""Keeps data, optima and tuned steps between runs."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

VERSION = "v1"  # change it when the data, the solvers or the tuner change


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "daeron-benchmarks"


def cached_json(path: Path, compute: Callable[[], Any]) -> Any:
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(compute()))
        partial.replace(path)
    return json.loads(path.read_text())
