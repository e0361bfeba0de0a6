"""Every interval and timeout of the protocol, in seconds."""

from functools import lru_cache

# Shares of the silence that a member is allowed. After them it is, in turn, addressed directly, left out of
# the model, and replaced if it leads. After all of it, it is removed.
PROBE_AT, SUSPECT_AT, REPLACE_AT = 0.25, 0.4, 0.6

FIRST_RETRY = 0.02
FIRST_METHOD_RETRY, SLOWEST_METHOD_RETRY = 0.05, 1.0  # before a neighbour is asked again for its message
PROBE_PAUSE = 0.05  # the least time between two messages of one kind to an address outside the group
LOST_PROBE_PAUSE = 1.5  # between probes of members that were lost, in case they were only cut off
ALARM_BEAT = 0.05  # heartbeats hurry while they look for a way round a silent member
COORDINATOR_NEWS = 2.0  # for which its word that others are up holds
EDGE_LAG = 0.5  # an edge that is silent for longer doesn't hold its hub's pace
LONG_TASK = 0.05  # a computation that outlasts this has the loop turned for it
DEPUTY_TURN = 0.01  # between those turns
TASK_SLICE = 0.001  # for which steps follow each other without a look at the sockets
_SLOW_LINK = 2e7  # bytes a second


def retry_pause(numbers: int) -> float:
    """Before a message of this many numbers is repeated."""
    return FIRST_RETRY + 8 * numbers / _SLOW_LINK


def model_pause(size: int) -> float:
    """Between two copies of a model that nobody waits for, so that a wide one doesn't crowd the fit out."""
    return 3e-6 * size


class Timing:
    """The times that follow from --timeout and the size of the job.

    Many nodes often share a few cores. At a small job's rates their routine messages alone would starve the
    leader and the coordinator, and each false alarm would cause more. So beyond 32 nodes, times stretch.
    """

    def __init__(self, timeout: float, nodes: int) -> None:
        self.nodes, self.stretch = nodes, min(1 + max(nodes - 32, 0) / 48, 3.0)
        stretch = self.stretch
        self.silence = (timeout + min(0.02 * nodes, 5.0)) * stretch
        self.review = min(timeout / 6, 0.4)
        self.beat = self.review * stretch
        self.late_beat = 1.2 * self.beat
        self.hint_grace = 0.15 * stretch**2  # in which a member that the coordinator lost may still answer
        self.isolation = 3.0 * stretch
        self.join_retry = 0.2 * stretch**2
        self.slowest_probe = 0.3 * stretch**2
        self.status = min(timeout / 4, 0.5) * stretch
        self.working_status = min(0.25 * stretch**2, self.status)
        self.coordinator_silence = 4.0 * stretch
        self.saving = stretch**2  # between a node's checkpoints
        self.view_gap = min(0.001 * nodes * stretch, 1.0)  # changes gather, so a crowd takes few views
        self.answer_retry = 0.003 * min(nodes, 64) * stretch
        self.straggling = 0.1 * stretch  # for which a sum that may be partial waits, at each level
        self.gauging = stretch**2  # between two metrics, while the table steps
        self.table_silence = (
            0.1 * timeout * stretch
        )  # ends a member's part in the model, once some have frozen
        self.stillness = 0.3 * stretch  # before the finish starts, where members keep changing
        self.long_finish = 0.5 * timeout * stretch  # after which its own models are published
        self.calm = 2.5 * timeout * stretch  # before the table rests, where they have

    def step_period(self, members: int, size: int) -> float:
        """Between two of the table's steps. Each sends the whole table, so a large one takes them rarely.

        Members often share a few cores, and quicker steps would then hold up a newcomer's join.
        """
        for_crowd = max(3e-3 * (min(members, 16) - 4), 1.2e-3 * members * self.stretch)
        return max(0.01, min(for_crowd, 2.0), 40 * members * size / _SLOW_LINK)

    def between_metrics(self, numbers: int) -> float:
        """At the least."""
        return 0.02 * self.stretch**2 + 8 * numbers * min(self.nodes, 32) / _SLOW_LINK

    def between_interims(self, size: int) -> float:
        """Each goes to all members, which in a crowd costs more than the finish's own questions."""
        return self.publishing(size) + self.stretch**2 - 1

    def linger(self, size: int) -> float:
        """A waiting node passes news on after a moment, in which more may gather."""
        return (0.002 + 5e-5 * min(self.nodes, 256) + 8 * self.nodes * size / 1e9) * self.stretch

    def publishing(self, size: int) -> float:
        """Between two models that are sent to the coordinator."""
        return 0.02 + model_pause(size) + 1e-4 * self.nodes


timing_for = lru_cache(maxsize=8)(Timing)
