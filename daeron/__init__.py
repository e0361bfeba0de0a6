"""Fit one model to data spread over machines that come and go."""

import importlib
from typing import TYPE_CHECKING

from daeron_node.errors import DaeronError, InputError

if TYPE_CHECKING:
    from daeron.api.agent import Agent
    from daeron.api.cluster import Cluster
    from daeron.api.connection import Connection, connect
    from daeron.api.consortium import Consortium
    from daeron.api.curves import survival
    from daeron.api.describing import describe
    from daeron.api.fitting import fit
    from daeron.api.inputs import File
    from daeron.api.messages import ConvergenceWarning
    from daeron.api.model import Model, load
    from daeron_node.methods.public import Method

__all__ = [
    "Agent",
    "Cluster",
    "Connection",
    "Consortium",
    "ConvergenceWarning",
    "DaeronError",
    "File",
    "InputError",
    "Method",
    "Model",
    "connect",
    "describe",
    "fit",
    "load",
    "survival",
]

# Imported on first use: the command line must set NumPy's threads before NumPy is imported.
_HOMES = {
    "Agent": "daeron.api.agent",
    "Cluster": "daeron.api.cluster",
    "Connection": "daeron.api.connection",
    "Consortium": "daeron.api.consortium",
    "ConvergenceWarning": "daeron.api.messages",
    "File": "daeron.api.inputs",
    "Method": "daeron_node.methods.public",
    "Model": "daeron.api.model",
    "describe": "daeron.api.describing",
    "connect": "daeron.api.connection",
    "fit": "daeron.api.fitting",
    "load": "daeron.api.model",
    "survival": "daeron.api.curves",
}

if not TYPE_CHECKING:  # so that a type checker still catches a misspelt name

    def __getattr__(name):
        if name == "torch":  # so that a training script changes one line
            return importlib.import_module("daeron.torch")
        if name not in _HOMES:
            raise AttributeError(f"module 'daeron' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
