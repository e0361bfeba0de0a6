"""What the core asks its driver to do."""

from collections.abc import Callable
from typing import Any, NamedTuple

from daeron_node.protocol.messages import Body, Progress
from daeron_node.protocol.state import Snapshot

COORDINATOR = "coordinator"  # in place of an address


class Send(NamedTuple):
    """Best effort: the message may be lost."""

    address: str
    body: Body


class Log(NamedTuple):
    """A line for the log, and a message for the user if there is one."""

    event: str
    fields: dict[str, Any]
    message: str = ""


class LogLoss(NamedTuple):
    progress: Progress
    model: Any  # the iterate, or None if it is too long to log


class Save(NamedTuple):
    snapshot: Snapshot | None


class SavePooled(NamedTuple):
    """Under --keep-departed: the job's model, which has all that this site can add for now."""

    snapshot: Snapshot


class FitEnded(NamedTuple):
    snapshot: Snapshot


class FitStored(NamedTuple):
    """The coordinator has stored the node's present model."""

    snapshot: Snapshot


class FitUnclaimed(NamedTuple):
    """The coordinator has said nothing of a finished fit, so this may be the only place that has it."""

    snapshot: Snapshot


class Exit(NamedTuple):
    status: int
    message: str = ""  # for the terminal alone, since it may quote cells
    public: str = ""  # for the log


Effect = Send | Log | LogLoss | Save | SavePooled | FitEnded | FitStored | FitUnclaimed | Exit


class Task(NamedTuple):
    """A computation that may take any time. The node goes on answering meanwhile.

    So `compute` touches nothing that a message can change, and `finish` checks that its result still applies.
    """

    kind: str  # "step", "evaluation" or "decision"
    compute: Callable[[], Any]
    finish: Callable[[Any, float], None]  # takes the result and the time
