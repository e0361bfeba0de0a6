"""Finds the class that `--objective` or `--method` names, on this machine and never in a message."""

import importlib
import importlib.util
import os
import sys
from collections.abc import Callable
from typing import Any

from daeron_node.errors import InputError
from daeron_node.model.custom import call_users_code

_importing: list[str] = []


def refuse_inside_a_node() -> None:
    """A file that starts a fit as it is imported would have each node start nodes of its own, without end."""
    if _importing:
        raise InputError(
            f"a node imported {_importing[0]} for a class, and that started another fit; put the class in "
            'a file of its own, or the fit under `if __name__ == "__main__":`'
        )


def load_factory(reference: str, flag: str = "--objective") -> Callable[..., Any]:
    source, _, attribute = reference.rpartition(":")
    if not source or not attribute:
        raise InputError(f"{flag} {reference!r} is not module:name or file.py:name")
    _importing.append(source)
    try:
        module = _import_file(source, flag) if source.endswith(".py") else _import_module(source, flag)
    finally:
        _importing.pop()
    factory: Callable[..., Any] | None = getattr(module, attribute, None)
    if not callable(factory):
        origin = getattr(module, "__file__", None) or source
        raise InputError(f"{flag}: {origin} has no class {attribute!r}")
    return factory


def _import_file(path: str, flag: str) -> object:
    folder, file_name = os.path.split(os.path.abspath(path))
    name = file_name.removesuffix(".py")
    if name in sys.modules or name in sys.stdlib_module_names:
        name = f"objective_{name}"  # a user's coordinator.py or signal.py must not replace ours
    spec = importlib.util.spec_from_file_location(name, os.path.join(folder, file_name))
    if not os.path.isfile(path) or spec is None or (loader := spec.loader) is None:
        raise InputError(f"{flag}: there is no file {path}")
    sys.path.insert(0, folder)  # for the files beside it
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    call_users_code(f"importing {path}", lambda: loader.exec_module(module))
    return module


def _import_module(name: str, flag: str) -> object:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{flag}: {name!r} is neither a module's name nor a file that ends in .py")
    if os.path.isfile(f"{name}.py") and "." not in name:
        return _import_file(f"{name}.py", flag)
    sys.path.insert(0, os.getcwd())

    def import_it() -> object:
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
            return None

    module = call_users_code(f"importing {name}", import_it)
    if module is None:
        raise InputError(f"{flag}: there is no module {name!r} in {os.getcwd()} or on the Python path")
    return module
