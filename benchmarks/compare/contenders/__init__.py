"""One module for each tool. Each has `contenders(environment)`, and is found by being here."""

import importlib
import pkgutil

from benchmarks.compare.contender import Contender
from benchmarks.compare.environment import PeerEnvironment

ROLE_ORDER = ("ours", "peer", "reference")


def all_contenders(environment: PeerEnvironment) -> list[Contender]:
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    contenders = [contender for module in modules for contender in module.contenders(environment)]
    return sorted(contenders, key=lambda contender: ROLE_ORDER.index(contender.role))
