"""What a program is, and what it may yield.

It runs over one fixed set of sites, each of which sees each of its questions once, in order. When the
sites or their rows change, whoever drives it drops it and starts another.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

from daeron_node.arrays import Floats
from daeron_node.questions.base import Question

T = TypeVar("T")


class Interim(NamedTuple):
    """The best model so far."""

    model: Floats
    loss: float
    gap: float | None = None  # an estimate, as a share of the loss
    tuned: float = 0.0  # the present strength of a penalty that is "auto"


class Steps(NamedTuple):
    """Lets the nodes' own method run."""

    rounds: int


class Iterate(NamedTuple):
    """Where that method stands at the node that runs the program."""

    point: Floats
    mean: Floats  # over the steps
    round: int


Program = Generator[Question[Any] | Interim | Steps, Any, T]


def ask(question: Question[T]) -> Program[T]:
    """The sum of all sites' answers."""
    total: T = yield question
    return total


def steps(rounds: int) -> Program[Iterate]:
    iterate: Iterate = yield Steps(rounds)
    return iterate
