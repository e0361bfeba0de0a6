"""Libraries that only some formats and commands need."""

import importlib
from types import ModuleType

from daeron_node.errors import InputError


def require(module: str, extra: str, purpose: str = "this") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cause = "" if isinstance(error, ModuleNotFoundError) else f", which doesn't load ({error})"
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}{cause}: {how_to_install(extra)}"
        ) from None


def how_to_install(extra: str) -> str:
    return f"in daeron's folder, run pip install '.[{extra}]'"
