"""Makes a node's objective from its rows. A user's code is named only on that node's own command line."""

import importlib
import os
import sys
from collections.abc import Callable
from typing import Any

from daeron_node.data.options import ReadOptions
from daeron_node.data.shard import Shard
from daeron_node.errors import InputError
from daeron_node.problem.losses import make_loss
from daeron_node.problem.objective import LinearObjective, Objective
from daeron_node.protocol.schema import Column, Schema, check_feature_count, feature_count
from daeron_node.protocol.settings import CLASSIFIERS, Settings


def read_options(settings: Settings, site: ReadOptions) -> ReadOptions:
    """A site's options, with the job's choice of columns."""
    kind = "label" if settings.loss in CLASSIFIERS else "number"
    if settings.loss == "custom" and not settings.target:
        kind = "none"
    return site._replace(
        target=settings.target,
        target_kind=kind,
        columns=settings.columns,
        drop=settings.drop,
        text=settings.text,
    )


def load_factory(reference: str) -> Callable[..., Any]:
    from daeron_node.problem.custom import call_users_code

    module_name, _, attribute = reference.rpartition(":")
    if not module_name or not attribute:
        raise InputError(f"--objective {reference!r} is not module:name")
    folder = os.getcwd()
    if module_name.endswith(".py"):
        folder, file_name = os.path.split(os.path.abspath(module_name))
        module_name = file_name.removesuffix(".py")
    sys.path.insert(0, folder)

    def import_it() -> object:
        try:
            return importlib.import_module(module_name)
        except ModuleNotFoundError as error:
            if not f"{module_name}.".startswith(f"{error.name}."):
                raise
            return None

    module = call_users_code(f"importing {module_name}", import_it)
    if module is None:
        raise InputError(f"--objective: there is no module {module_name!r} in {folder} or on the Python path")
    factory: Callable[..., Any] | None = getattr(module, attribute, None)
    if not callable(factory):
        raise InputError(f"--objective: the module {module_name!r} has no class {attribute!r}")
    return factory


def make_objective(shard: Shard, settings: Settings, reference: str = "") -> tuple[Objective, Schema]:
    if (settings.loss == "custom") != bool(reference):
        raise InputError(
            f"the job's loss is {settings.loss}, and --objective needs a coordinator with --loss custom"
            if reference
            else "the job has a custom objective: name it on this node with --objective module:name"
        )
    if not reference:
        return LinearObjective(shard.features, shard.target, make_loss(settings), settings), shard.schema
    from daeron_node.problem.custom import CustomObjective

    target = shard.target if shard.schema.target else None
    objective = CustomObjective(load_factory(reference), shard.features, target, settings)
    if objective.dimension == feature_count(shard.schema):
        return objective, shard.schema
    check_feature_count(objective.dimension)
    return objective, Schema(
        shard.schema.target, tuple(Column(f"x{at}") for at in range(objective.dimension))
    )
