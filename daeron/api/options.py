"""The keywords that `fit` and `Cluster` share: a job's flags, with underscores."""

import difflib
import numbers
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from daeron.text.graphs import Graph, graph_of, read_topology
from daeron_node.errors import InputError
from daeron_node.methods.public import Method
from daeron_node.problem.checks import check_settings
from daeron_node.protocol.settings import Settings, method_setting, with_auto_penalty
from daeron_node.runtime.faults import Faults

ChurnOption = str | os.PathLike[str] | Iterable[tuple[float, str, str]]
_CONDITIONS = ("churn", "delay_ms", "lose")


class Options(TypedDict, total=False):
    target: str
    loss: str
    quantile: float
    huber_delta: float
    l1: float | Literal["auto"]
    l2: float | Literal["auto"]
    intercept: bool
    constraint: str
    columns: Sequence[str]
    drop: Sequence[str]
    text: Sequence[str]
    weights: Any  # a column's name; in `fit`, also a value for each row
    offset: Any
    exposure: Any
    reference: Mapping[str, object] | Sequence[str]
    errors: str
    holdout: float
    objective: str | Callable[..., Any]
    tol: float
    max_rounds: int
    step: float
    topology: str | os.PathLike[str] | Iterable[tuple[str, str]]
    timeout: float
    keep_departed: bool
    require: Sequence[str]
    method: str | type[Method]
    churn: ChurnOption
    delay_ms: float
    lose: float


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
    for key in options.keys() - Options.__annotations__.keys():
        close = difflib.get_close_matches(key, list(Options.__annotations__), 1)
        hint = f"did you mean {close[0]!r}?" if close else f"they are {', '.join(Options.__annotations__)}"
        raise TypeError(f"{key!r} is not one of a job's keywords; {hint}")
    given = {key: value for key, value in options.items() if value is not None and key not in _CONDITIONS}
    given["min_nodes"] = min_nodes
    graph = _graph(given.pop("topology", Settings().topology))
    objective, method = (_reference(key, given.pop(key, "")) for key in OwnCode._fields)
    given["method"] = method_setting(method or Settings().method)
    if objective:
        given = {"loss": "custom"} | given | {"intercept": False}
    if isinstance(given.get("reference"), Mapping):
        given["reference"] = [f"{column}={level}" for column, level in given["reference"].items()]
    given = with_auto_penalty(given)
    settings = Settings(**{key: like(Settings._field_defaults[key], key, given[key]) for key in given})
    settings = settings._replace(topology=graph.kind, links=graph.links)
    if (settings.loss == "custom") != bool(objective):
        raise InputError("objective=... takes the place of loss=...; give one of them")
    check_settings(settings)
    return settings, OwnCode(objective, method)


def like(default: object, keyword: str, value: Any) -> Any:
    """The value as the plain type of `default`, which is what the nodes can be sent."""
    default = 0.0 if default is None else default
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
