"""The coordinator's files: its log of every node's losses and events, its checkpoint, and the model."""

import math
import os
import time
from functools import partial
from pathlib import Path

from coordinator.actions import Event
from coordinator.custody import Custody
from daeron_node.errors import InputError
from daeron_node.limits import LONGEST_LOGGED_MODEL
from daeron_node.membership.timing import model_pause
from daeron_node.protocol.settings import Settings, differences, missing_from
from daeron_node.protocol.state import Snapshot
from daeron_node.records import layout
from daeron_node.records.backlog import Writer, last_attempts
from daeron_node.records.checkpoint import Checkpoint, CheckpointFile
from daeron_node.records.files import Warn, hold_lock
from daeron_node.records.history import ModelHistory
from daeron_node.records.log import EventLog
from daeron_node.records.model import PIECE
from daeron_node.records.model_file import ModelFile
from daeron_node.records.result import cautions
from daeron_node.records.summaries import SummaryFiles
from daeron_node.runtime.addresses import Address

_STORE_INTERVAL = 0.5
_MODEL_INTERVAL = 0.005
_REST = 5  # times as long as writing the model takes


class Archive:
    def __init__(self, out: Path, settings: Settings, address: Address, say: Warn) -> None:
        self.out, self.settings, self.say = out, settings, say
        path = layout.coordinator_checkpoint(out)
        hold_lock(layout.lock_of(path), f"another coordinator is running in {out}; choose another --out")
        self.store = CheckpointFile(path, say)
        stored = self.store.load() or Checkpoint("", settings, None)
        if found := differences(settings, stored.settings):
            raise InputError(
                f"{out} holds a job with other settings ({'; '.join(found)}); choose another --out"
            )
        self.job, self.snapshot = stored.job, stored.snapshot
        self.log = EventLog(layout.coordinator_log(out), say)
        self.model_file = ModelFile(layout.model_file(out), "coordinator")
        self.summaries = SummaryFiles(out, say)
        self.history = ModelHistory(out, settings, say)
        self.history.refresh()
        self.custody = Custody(settings, self.history, self.summaries, say, time.monotonic())
        self.writer = Writer(say)  # of the checkpoint
        self.model = self.snapshot  # for model.json
        self.model_due = self.store_due = math.inf
        self.next_model = self.next_store = -math.inf
        fields = {"pid": os.getpid(), "address": str(address), "resumed": bool(self.job)}
        self.log.write("start", fields | {"settings": settings._replace(tol=settings.aim)._asdict()})

    def record(self, event: Event) -> None:
        self.log.write(event.event, event.fields, event.age)
        if event.event == "job":
            # Stored before any node hears of it, or a restart could name a second job and shut them out.
            self.job = event.fields["job"]
            self._save_at_once()
        if event.message:
            self.say(event.message)

    def publish(self, job: str, snapshot: Snapshot) -> None:
        before, incumbent = self.snapshot, snapshot.incumbent
        self.job, self.snapshot = job, snapshot
        self.store_due = -math.inf if incumbent.verdict else self.next_store
        if self._may_replace_model(snapshot):
            self.model, self.model_due = snapshot, -math.inf if incumbent.verdict else self.next_model
        if (
            before is not None
            and before.incumbent[1:4] == incumbent[1:4]
            and before.members == snapshot.members
        ):
            return
        fields = {
            "objective": incumbent.loss, "estimated_gap": incumbent.gap, "verdict": incumbent.verdict,
            "round": snapshot.round, "step": snapshot.step, "nodes": snapshot.process_count,
            "rows": snapshot.rows, "gap_proven": incumbent.proven,
        }  # fmt: skip
        short = len(incumbent.best) <= LONGEST_LOGGED_MODEL
        self.log.write("model", fields | {"model": incumbent.best.tolist()} if short else fields)
        if incumbent.verdict:
            nodes = f"{snapshot.process_count} node{'s' * (snapshot.process_count != 1)}"
            words = f"{incumbent.verdict} on {nodes}, with the loss {incumbent.loss:.8g}"
            self.say("; warning: ".join([words, *cautions(self.settings, snapshot)]))

    def withdraw(self, now: float) -> None:
        self.snapshot = self.model = None
        self.model_due = math.inf
        self._save_at_once()
        self.custody.store(self.model_file.place, partial(self.model_file.write, self.settings, None), now)
        self.log.write("withdrawn", {})

    def _may_replace_model(self, snapshot: Snapshot) -> bool:
        if missing_from(snapshot.covered, self.settings):
            return False
        # A site that came back and left again would otherwise leave a rough model in a finished one's place.
        rough = not snapshot.incumbent.verdict
        return not (self.settings.require and rough and self.history.has_finished(snapshot))

    @property
    def due(self) -> float:
        return min(self.model_due, self.store_due, self.custody.due)

    def store_if_due(self, now: float) -> None:
        if self.model is not None and (now >= self.model_due or self.model_file.failed):
            self._write_model(self.model, now)
        if now >= self.store_due:
            self.store_due, self.next_store = math.inf, now + max(_STORE_INTERVAL, self.next_model - now)
            self._save_soon()

    def _save_soon(self, durable: bool = True) -> None:
        checkpoint = Checkpoint(self.job, self.settings, self.snapshot)
        self.writer.put(str(self.store.path), partial(self.store.save, checkpoint, durable))

    def _save_at_once(self) -> None:
        self._save_soon(durable=False)
        self.writer.flush()

    def _write_model(self, model: Snapshot, now: float, last: bool = False) -> None:
        file, size = self.model_file, len(model.incumbent.best)
        is_failing = file.failed or self.custody.backlog.owes(file.place)
        # Whoever hears of a verdict may read the file at once.
        if model.incumbent.verdict or size <= PIECE or is_failing or last:
            self.custody.store(file.place, partial(file.write, self.settings, model), now)
        elif file.busy:
            self.model_due = now + _STORE_INTERVAL
            return
        else:
            file.write_soon(self.settings, model)
        self.model_due = math.inf
        self.next_model = now + _MODEL_INTERVAL + _REST * model_pause(size)

    def finish(self, now: float) -> str:
        """Writes all that is owed. Returns why a model or a summary is not stored, or ""."""
        if self.model_due == math.inf:
            self.model_file.flush()
        if self.model is not None and (self.model_due < math.inf or self.model_file.failed):
            self._write_model(self.model, now, last=True)
        if self.store_due < math.inf:
            self._save_soon()
        last_attempts(self.custody.backlog)
        self.writer.finish()
        return self.custody.backlog.failure()

    def close(self, dropped: int) -> None:
        self.log.write("exit", {"dropped": dropped})
        self.log.close()
