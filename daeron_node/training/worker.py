"""One worker of a training job. The network's thread calls `receive` and `tick`, and the user's all else."""

import math
import threading
from collections import deque
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from daeron_node.protocol.shapes import require
from daeron_node.training.colleagues import Colleague, Pace, common_rates, mean_silence, share_of
from daeron_node.training.lead import Lead
from daeron_node.training.messages import Change, Message, Rates, Singles, Update
from daeron_node.training.replica import apply
from daeron_node.training.selection import allowance, extra_delay, parting_allowance, take_largest
from daeron_node.training.spread import Spread
from daeron_node.training.squares import Squares, read_halves

_FIRST_ANSWERS = 5.0  # seconds that a newcomer waits for a silent member, which may have the model
_CHANGES_UNDER_WAY = 8  # in a round trip. More would only lengthen the queues of a slow link.
_LONE_INTERVAL = 0.25  # seconds between the changes of a worker with no peer, so that its log lasts
_STEPS_ON_OLD_NEWS = 2
_SILENCE_MEMORY = 0.8  # for each step


class Terms(NamedTuple):
    """What all workers of a job have alike."""

    model: str  # describes the method and the parameters' shapes
    has_squares: bool
    rate_counts: tuple[int, ...]  # for each parameter group


class Worker:
    def __init__(
        self,
        name: str,
        start: Singles,
        terms: Terms,
        send: Callable[[Collection[str], Message], None],
        new_serial: Callable[[], int],
    ) -> None:
        self.name, self.terms, self.send = name, terms, send
        self.size = len(start)
        # Both threads use these, under the lock.
        self.lock = threading.Lock()
        self.spread = Spread(name, self.size, terms.has_squares, send, new_serial)
        self.colleagues: dict[str, Colleague] = {}
        self.squares = Squares(self.size * terms.has_squares)
        self.admitted_at = math.inf
        self.is_ready = False  # it has the job's model
        self.point = start.copy()  # until then, the anchor if this worker is to found the job
        # The rest is the user's thread's.
        self.anchor = 0  # of the model that `point` comes from
        self.lead = Lead(self.size)
        self.unsent = np.zeros(self.size, np.float32)  # of this worker's share of its steps
        self.unsent_steps = 0
        self.sent_at = -math.inf
        self.withheld: deque[tuple[float, Change]] = deque(
            maxlen=_CHANGES_UNDER_WAY
        )  # and when each was sent
        self.is_alone = True
        self.began_at = math.inf
        self.pace = Pace()
        self.step_times: deque[float] = deque(maxlen=_STEPS_ON_OLD_NEWS)
        self.silence = 0.0  # the usual time since a colleague's last update
        self.common_rates: Rates | None = None  # None while this worker's own are everyone's

    # The network's thread

    def receive(self, sender: str, message: Message, now: float) -> None:
        """Raises BadMessage."""
        with self.lock:
            if isinstance(message, Update):
                self._take_update(sender, message, now)
            else:
                self.spread.receive(sender, message, now)

    def _take_update(self, sender: str, update: Update, now: float) -> None:
        halves = read_halves(update.squares)
        fits = update.squares_start + len(halves) <= len(self.spread.squares)
        fits = fits and tuple(map(len, update.rates)) == self.terms.rate_counts
        require(fits and update.pace > 0, "an update doesn't fit the model")
        self.spread.receive(sender, update, now)
        is_same_model = self.spread.replica is not None and update.anchor == self.spread.replica.anchor
        if not (is_same_model and update.own_steps):  # a leaving worker has none
            self.colleagues.pop(sender, None)
            return
        interval = update.pace * update.change.steps
        self.colleagues[sender] = Colleague(update.pace, interval, update.own_steps, update.rates, now)
        if len(halves):
            self.squares.hear(sender, update.squares_start, halves)

    def tick(self, members: set[str], now: float) -> float:
        """Once it is a member. Says when to call again."""
        with self.lock:
            self.spread.set_members(members - {self.name})
            if not self.is_ready:
                self._get_ready(now)
            return self.spread.tick(now)

    def _get_ready(self, now: float) -> None:
        spread, heard = self.spread, self.spread.heard(now)
        self.admitted_at = min(self.admitted_at, now)
        if not spread.has_downloaded:
            # A stored model, or this worker's start, holds only if no peer has a better one.
            if spread.download or any(
                spread.must_download(name, peer.digest) for name, peer in heard.items()
            ):
                return
            if len(heard) < len(spread.members) and now < self.admitted_at + _FIRST_ANSWERS:
                return
            if spread.replica is None and min(heard, default=self.name) < self.name:
                return
        if spread.replica is None:
            spread.found(self.point.copy())
        self.is_ready = True

    # The user's thread

    @property
    def has_model(self) -> bool:
        """The job's, or until it is ready a stored one."""
        return self.spread.replica is not None

    @property
    def job_steps(self) -> int:
        replica = self.spread.replica
        return self.unsent_steps + (0 if replica is None else replica.steps)

    def start_anew(self, start: Singles) -> None:
        """Has no effect once the job has taken a step."""
        with self.lock:
            if not self.job_steps:
                self.spread.found(start.copy())

    def take_model(self, now: float) -> None:
        """Sets `point` to the total."""
        with self.lock:
            assert self.spread.replica is not None
            self.anchor = self.spread.replica.anchor
            self.point[:] = self.spread.replica.total
        self.pace.stepped_at = now

    def step(self, move: Singles, own_steps: int, own_rates: Rates, now: float) -> None:
        """Adds this worker's share of a move to the table. `move` and `point` are used up."""
        self.began_at = min(self.began_at, now)
        self.pace.note_step(now)
        self.step_times.append(now)
        with self.lock:
            self.colleagues = {name: it for name, it in self.colleagues.items() if it.is_stepping(now)}
            colleagues = list(self.colleagues.values())
            peers, round_trip = len(self.spread.members), self.spread.round_trip()
        self.common_rates = common_rates(own_steps, colleagues)
        share = share_of(self.pace.seconds, colleagues)
        if now < self.began_at + round_trip:  # too soon to know who else has begun
            share = min(share, 1 / (1 + peers))

        self.unsent += np.multiply(move, np.float32(share), out=self.point)
        self.unsent_steps += 1
        interval = round_trip / _CHANGES_UNDER_WAY if peers else _LONE_INTERVAL
        if now >= self.sent_at + interval:
            self.sent_at = now
            self._send_change(allowance(self.size, self.unsent_steps), own_steps, own_rates)

        self.is_alone = share == 1
        silence = mean_silence(colleagues, now) if colleagues else 0.0
        self.silence += (1 - _SILENCE_MEMORY) * (silence - self.silence)
        age = 0.0 if self.is_alone else round_trip / 2 + self.silence  # of the others' entries
        self._age_own_entry(age - max(interval, self.pace.seconds) / 2, now)
        self.lead.advance(move, 0.0 if self.is_alone else age / self.pace.seconds + extra_delay(self.size))

    def has_news(self) -> bool:
        """Whether most colleagues have been heard from since this worker's step before last."""
        with self.lock:
            heard = [colleague.heard_at >= self.step_times[0] for colleague in self.colleagues.values()]
        return 2 * sum(heard) >= len(heard)

    def _age_own_entry(self, age: float, now: float) -> None:
        """If its own entry were fresher than the others', a worker would lean towards its own rows."""
        while self.withheld and self.withheld[0][0] <= now - age:
            self.withheld.popleft()

    def renew_point(self) -> None:
        with self.lock:
            assert self.spread.replica is not None
            if self.spread.replica.anchor != self.anchor:  # the steps were taken on another model
                self.anchor = self.spread.replica.anchor
                self.unsent.fill(0)
                self.withheld.clear()
                self.lead = Lead(self.size)
            np.add(
                self.spread.replica.total, self.unsent if self.is_alone else self.lead.ahead, out=self.point
            )
            writer = self.spread.writer
        for _, change in self.withheld:
            if change.writer == writer:  # or else the total has lost it
                apply(change, self.point, np.subtract)

    def _send_change(self, count: int, own_steps: int, own_rates: Rates) -> None:
        places, values = take_largest(self.unsent, count)
        start, halves = self.squares.next_stretch()
        with self.lock:
            if self.spread.replica is not None and self.spread.replica.anchor == self.anchor:
                change = self.spread.write(self.unsent_steps, places, values)
                update = Update(self.anchor, change, self.pace.seconds, own_steps, own_rates, start, halves)
                self.send(self.spread.members, update)
                self.withheld.append((self.sent_at, change))
        self.unsent_steps = 0

    def send_all(self) -> None:
        """For a worker that is about to leave: whatever it has kept for later."""
        no_rates = tuple((0.0,) * count for count in self.terms.rate_counts)
        while self.unsent_steps or self.unsent.any():
            self._send_change(parting_allowance(self.size), 0, no_rates)

    def is_acknowledged(self, now: float) -> bool:
        with self.lock:
            return self.spread.is_acknowledged(now)

    def pool_squares(self, own: Singles, steps: int) -> None:
        """Every few steps. `squares.sum` is then the other workers', and a stretch of `own` is to be sent."""
        with self.lock:
            stretches, present = self.squares.take_heard(), self.spread.members
        renewed, mean = self.squares.pool(own, stretches, present, steps)
        with self.lock:
            self.spread.squares[renewed] = mean
