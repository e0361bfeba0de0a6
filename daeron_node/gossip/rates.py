"""The table of sums, with entries that grow in time.

An entry has its sum at some moment, and the rate at which it has grown since. A reader adds the rate times
the entry's age, which is the optimism of Hsieh et al. (2020). So all readers have nearly the same total,
however late the entries reach them. An entry that is overdue stops growing, and falls back to its last sum.

The news of an arrival, or of a known departure, is itself late. So each is dated back.
"""

import numpy as np

from daeron_node.arrays import Floats, Integers, Mask
from daeron_node.gossip.table import Table
from daeron_node.protocol.shapes import require

# An entry is the sum, the pull, and then these. It grows by its speed times its pull in each second.
STAMP, SPEED, LOSS, LAG, GAIN = _NOTES = range(-5, 0)
_BACKDATING = 1.5  # lags. Two would make a whole Newton step of it, which overshoots on slow links.
_ADAPTATION = 0.15  # the weight of the latest age in an entry's usual one
_SPREADS = 3  # over its usual age, at which an entry is overdue
_MOST_LAGS = 4  # of its writer's, at which it is in any case


class RateTable(Table):
    """A sum or a pull ends with its weight, which for a pull is the writer's share of the rows."""

    def __init__(self, members: int, own: int, base: Floats, first_round: int) -> None:
        super().__init__(members, own, base, first_round)
        self.width = 2 * len(base) + len(_NOTES)
        self.offset = 0.0  # of the clock of the peer whose entries are being merged
        self.is_written = False  # some entry is
        self.gone: list[int] = []  # slots whose writers are known to have just stopped
        # For each entry, the age that it usually reaches before it is renewed. 0 until it has been seen.
        self.usual_ages = np.zeros(members)
        self.spreads = np.zeros(members)
        self.limits = np.zeros(members)  # the ages at which they are overdue
        self.seen_ages = np.zeros(members)
        self.seen_rounds = self.rounds.copy()
        self.new_slots = np.zeros(0, dtype=np.int64)  # of the last view's entries, or -1

    @property
    def sums(self) -> Floats:
        return self.entries[:, : len(self.base)]

    @property
    def pulls(self) -> Floats:
        return self.entries[:, len(self.base) : STAMP]

    @property
    def written(self) -> Mask:
        return self.entries[:, SPEED] > 0

    @property
    def writers(self) -> int:
        """How many have written, and are not known to have stopped."""
        return int(np.count_nonzero(self.entries[:, SPEED])) - len(self.gone) if self.is_written else 0

    def ages(self, now: float) -> Floats:
        return np.maximum(now - self.entries[:, STAMP], 0.0)

    # Gossip

    def set_offset(self, offset: float) -> None:
        self.offset = offset

    def _store(self, slots: Integers, entries: Floats) -> None:
        entries[:, STAMP] += self.offset
        self.entries[slots] = entries
        self.is_written = self.is_written or bool((entries[:, SPEED] > 0).any())

    def carry(self, old: Table, old_slots: Integers, new_slots: Integers) -> None:
        assert isinstance(old, RateTable)
        self.new_slots = np.full(len(old.rounds), -1)
        self.new_slots[old_slots] = new_slots
        if old.is_written:
            super().carry(old, old_slots, new_slots)
            for name in ("usual_ages", "spreads", "limits", "seen_ages", "seen_rounds"):
                getattr(self, name)[new_slots] = getattr(old, name)[old_slots]

    def merge_former(self, clock: Integers, entries: Floats) -> None:
        """Gossip of the last view that was still under way. Without it, every change would make all late."""
        require(clock.shape == (3, len(self.new_slots)), "the clock doesn't fit the last view")
        rounds, held, _ = clock
        is_sent = rounds > held
        require(entries.shape == (is_sent.sum(), self.width), "the entries don't fit the table")
        slots, rounds = self.new_slots[is_sent], rounds[is_sent]
        is_news = (slots >= 0) & (rounds > self.rounds[slots])
        self._store(slots[is_news], entries[is_news])
        self.rounds[slots[is_news]] = rounds[is_news]

    # The owner's steps

    def learn_ages(self, now: float, period: float, guess: float, awake: float) -> None:
        """Once in each of the owner's steps, which are `period` apart and have gone on for `awake` seconds.

        `guess` is for an unknown entry. One from well before those steps, as after a freeze, stays unknown.
        """
        ages, usual = self.ages(now), self.usual_ages
        weights = _ADAPTATION * ((self.rounds != self.seen_rounds) & (usual > 0))
        errors = np.minimum(self.seen_ages, 3 * self.limits) - usual
        usual += weights * errors
        self.spreads += weights * (np.abs(errors) - self.spreads)
        if not usual.all() and (is_new := self.written & (usual == 0) & (ages < awake + 3 * guess)).any():
            usual[is_new] = np.clip(ages[is_new], guess, 3 * guess)
            self.spreads[is_new] = usual[is_new] / 4
        self.limits = np.minimum(
            usual + _SPREADS * self.spreads + period / 2, _MOST_LAGS * self.entries[:, LAG]
        )
        self.seen_ages = ages
        self.seen_rounds = self.rounds.copy()

    def forget_ages(self) -> None:
        """In place of `learn_ages` after a pause of the owner's, which makes every entry look late."""
        self.seen_ages = self.usual_ages.copy()
        self.seen_rounds = self.rounds.copy()

    def growth(self, now: float) -> Floats:
        """For each entry, the seconds of growth to add: its age, which fades to 0 once it is overdue."""
        ages = self.ages(now)
        seconds: Floats = np.maximum(np.minimum(ages, 2 * self.limits - ages), 0.0)
        if self.gone:
            seconds[self.gone] = -_BACKDATING * self.entries[self.gone, LAG]
        return seconds

    def growing(self, now: float) -> Mask:
        is_growing = self.written & (self.ages(now) < 2 * self.limits)
        if self.gone:
            is_growing[self.gone] = False
        return is_growing

    def sum_at(self, now: float, counted: Floats | None = None) -> Floats:
        """Of the entries, without the base. `counted` has 1 for those to include, and 0 for the rest."""
        counted = self._ones if counted is None else counted
        moves = counted * self.growth(now) * self.entries[:, SPEED]
        return np.asarray(counted @ self.sums + moves @ self.pulls)

    def renew(self, pull: Floats, notes: tuple[float, ...], pause: float, lag: float, new_round: int) -> None:
        """The owner's entry grows at a new rate from now on. A wait of over `pause` doesn't count.

        `lag` is the network's, by which a new entry is dated back.
        """
        entry, length = self.entries[self.own], len(self.base)
        elapsed = notes[STAMP] - entry[STAMP]
        if not entry[SPEED]:
            entry[:length] = _BACKDATING * lag * notes[SPEED] * pull
        elif 0 < elapsed < pause:
            entry[:length] += elapsed * entry[SPEED] * entry[length:STAMP]
        entry[length:STAMP] = pull
        entry[STAMP:] = notes
        self.rounds[self.own] = new_round
        self.is_written = True
