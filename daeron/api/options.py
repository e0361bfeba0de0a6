"""The keywords that `fit` and `Cluster` share: a job's flags, with underscores."""

import difflib
import numbers
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from daeron.text.graphs import Graph, graph_of, read_topology
from daeron_node.errors import InputError
from daeron_node.protocol.checks import ONLY_AGENTS, check_settings
from daeron_node.protocol.declaration import Field
from daeron_node.protocol.formula_settings import with_formula
from daeron_node.protocol.settings import FIELDS, GIVEN_FIELDS, Settings, method_setting, with_auto_penalty
from daeron_node.runtime.faults import Faults

ChurnOption = str | os.PathLike[str] | Iterable[tuple[float, str, str]]
_CONDITIONS = ("churn", "delay_ms", "lose")
KEYWORDS = (*GIVEN_FIELDS, "objective", *_CONDITIONS)


class Conditions(NamedTuple):
    """The keywords that are no settings of the job."""

    faults: Faults
    churn: ChurnOption | None


class OwnCode(NamedTuple):
    """The nodes' `--objective` and `--method`."""

    objective: str
    method: str


def read_conditions(options: Mapping[str, Any], seed: int) -> Conditions:
    values = []
    for key, most in (("delay_ms", 60_000), ("lose", 0.95)):
        values.append(0.0 if options.get(key) is None else like(0.0, key, options[key]))
        if not 0 <= values[-1] <= most:
            raise InputError(f"{key} must be from 0 to {most:,}, not {options[key]!r}")
    return Conditions(Faults(values[0] / 1000, values[1], 1.0, like(0, "seed", seed)), options.get("churn"))


def _graph(topology: Any) -> Graph:
    if isinstance(topology, str | os.PathLike):
        return read_topology(os.fspath(topology))
    if not isinstance(topology, Iterable):
        raise InputError(f"topology is a name, a path or a list of pairs of names, not {topology!r}")
    pairs = ((f"topology[{at}]", list(like((), "topology", pair))) for at, pair in enumerate(topology))
    return graph_of(pairs, "topology")


def read_keywords(options: Mapping[str, Any], min_nodes: int = 1) -> tuple[Settings, OwnCode]:
    """A keyword that is None keeps its default."""
    for key in options.keys() - KEYWORDS:
        close = difflib.get_close_matches(key, KEYWORDS, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"they are {', '.join(KEYWORDS)}"
        raise TypeError(f"{key!r} is not one of a job's keywords; {hint}")
    given = {key: value for key, value in options.items() if value is not None and key not in _CONDITIONS}
    given["min_nodes"] = min_nodes
    graph = _graph(given.pop("topology", Settings().topology))
    objective, method = (_reference(key, given.pop(key, "")) for key in OwnCode._fields)
    given["method"] = method_setting(method or Settings().method)
    if objective:
        given = {"loss": "custom"} | given | {"intercept": False}
    given = with_auto_penalty(given)
    settings = Settings(**with_formula({key: _setting(FIELDS[key], value) for key, value in given.items()}))
    settings = settings._replace(topology=graph.kind, links=graph.links)
    if settings.loss == "external":
        raise InputError(ONLY_AGENTS)
    if (settings.loss == "custom") != bool(objective):
        raise InputError("objective=... takes the place of loss=...; give one of them")
    check_settings(settings)
    return settings, OwnCode(objective, method)


def _setting(field: Field, value: Any) -> Any:
    """A mapping stands for a repeated KEY=VALUE flag, with a list where a key has several values."""
    if field.setting.repeatable and isinstance(value, Mapping):
        value = [f"{key}={item}" for key, items in value.items() for item in like((), field.name, items)]
    return like(() if field.kind is tuple else field.kind(), field.name, value)


def like(default: object, keyword: str, value: Any) -> Any:
    """The value as the plain type of `default`, which is what the nodes can be sent."""
    is_truth = isinstance(value, bool | np.bool_)
    if isinstance(default, tuple):
        texts = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        return tuple(str(text) for text in texts)
    kind, words = {
        bool: (bool | np.bool_, "True or False"),
        int: (numbers.Integral, "a whole number"),
        float: (numbers.Real, "a number"),
        str: (str, "a string"),
    }[type(default)]
    if not isinstance(value, kind) or is_truth != isinstance(default, bool):
        raise InputError(f"{keyword} must be {words}, not {value!r}")
    plain: Any = type(default)
    return plain(value)


def _reference(keyword: str, given: Any) -> str:
    """Nodes are separate processes that import the class themselves, since no code is ever sent."""
    if isinstance(given, str):
        source, _, name = given.rpartition(":")
        if source != "__main__":
            return f"{os.path.abspath(source)}:{name}" if source.endswith(".py") else given
    elif not (name := getattr(given, "__name__", "")):
        raise InputError(f"{keyword} is a class or 'module:name', not a {type(given).__name__} object")
    module = sys.modules.get(getattr(given, "__module__", ""))
    path = getattr(module, "__file__", None)
    if (
        module is None
        or not path
        or module.__name__ == "__main__"
        or getattr(module, name, None) is not given
    ):
        raise InputError(
            f"the nodes are separate processes and must import {name}, so it can't be defined in the running "
            f"script, a notebook or a function. Put it at the top level of a file, such as my_{keyword}.py "
            f"(in a notebook, start its cell with %%writefile my_{keyword}.py), "
            f"and pass {keyword}='my_{keyword}.py:{name}'"
        )
    return f"{module.__name__ if module.__package__ or not path.endswith('.py') else path}:{name}"
