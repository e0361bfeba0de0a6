"""Libraries that only some commands need."""

import importlib
from types import ModuleType

from daeron_node.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.partition('.')[0]}: in daeron's folder, run pip install '.[{extra}]'"
        ) from None
