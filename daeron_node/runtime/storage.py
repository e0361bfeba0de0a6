"""Carries out a node's effects on disk: its log, its checkpoint and its copies of the models."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from daeron_node.node.effects import FitEnded, FitStored, FitUnclaimed, Log, LogLoss, Save, SavePooled
from daeron_node.node.node import Node
from daeron_node.protocol.finished import key_of
from daeron_node.protocol.settings import missing_from
from daeron_node.protocol.state import Snapshot
from daeron_node.records import layout
from daeron_node.records.backlog import Writer
from daeron_node.records.checkpoint import Checkpoint, CheckpointFile
from daeron_node.records.files import Warn
from daeron_node.records.history import ModelHistory
from daeron_node.records.log import EventLog
from daeron_node.records.model_file import ModelFile
from daeron_node.records.result import SUCCESSES
from daeron_node.runtime.addresses import is_outbound
from daeron_node.runtime.narrator import Narrator

FitNews = FitEnded | FitStored | FitUnclaimed
Kept = Log | LogLoss | Save | SavePooled | FitNews


class Storage:
    def __init__(self, node: Node, out: Path, store: CheckpointFile, public: bool, say: Warn) -> None:
        self.node, self.out, self.store, self.public, self.say = node, out, store, public, say
        self.log = EventLog(layout.node_log(out, node.process.identity.name), say)
        self.model_file = ModelFile(layout.model_file(out), node.process.identity.name)
        self.history = ModelHistory(out, node.process.settings, say)
        self.writer = Writer(say)
        self.narrator: Narrator | None = None
        self.stands_in = True  # for a coordinator that shares the folder, and is away
        self.pooled = False  # the coordinator has stored this site's visit
        self.on_pooled: Callable[[], None] = lambda: None
        identity, rows = node.process.identity, node.process.site.rows
        fields = {"name": identity.name, "pid": node.pid, "address": identity.address}
        self.log.write(
            "start",
            fields
            | {
                "rows": rows,
                "file": node.learner.rows.objective.profile.file,
                "resumed": node.process.past is not None,
            },
        )

    def keep(self, effect: Kept) -> None:
        if self.narrator is not None and isinstance(effect, Log | LogLoss):
            self.narrator.hear(effect)
        if isinstance(effect, LogLoss):
            fields = effect.progress._asdict() | self.node.counted_traffic()._asdict()
            self.log.write(
                "loss", fields if effect.model is None else fields | {"model": effect.model.tolist()}
            )
        elif isinstance(effect, Log):
            self.log.write(effect.event, effect.fields)
            if effect.message:
                self.say(effect.message)
        elif isinstance(effect, SavePooled):
            self._keep_pooled(effect.snapshot)
        elif isinstance(effect, Save):
            self._save(effect.snapshot)
        else:
            self._keep_fit(effect)

    @property
    def _is_shared(self) -> bool:
        """With the coordinator, whose model file it then is."""
        return layout.lock_of(layout.coordinator_checkpoint(self.out)).exists()

    def _save(self, snapshot: Snapshot | None) -> None:
        process = self.node.process
        stored = Checkpoint(
            process.job, process.settings, snapshot, process.identity.incarnation, self.public
        )
        self.writer.put(str(self.store.path), partial(self.store.save, stored))
        if snapshot is not None and not (process.settings.keep_departed or self._may_be_cut_off(snapshot)):
            self._write_model(snapshot)

    def _may_be_cut_off(self, snapshot: Snapshot) -> bool:
        """A node whose relay has died finds itself alone. Only the coordinator can tell that it really is."""
        return snapshot.process_count == 1 and is_outbound(self.node.process.identity.address)

    def _keep_pooled(self, pooled: Snapshot) -> None:
        self._write_model(pooled)
        if pooled.incumbent.verdict in SUCCESSES and not self._is_shared:
            self._add_to_history(pooled, unless_held=False)
        self.log.write("pooled", {"verdict": pooled.incumbent.verdict, "nodes": pooled.process_count})
        self.pooled = True
        self.on_pooled()

    def _keep_fit(self, news: FitNews) -> None:
        snapshot = news.snapshot
        may_be_cut_off = self._may_be_cut_off(snapshot)
        if isinstance(news, FitStored):
            if may_be_cut_off:
                self._write_model(snapshot)
        elif isinstance(news, FitEnded):
            if not self._is_shared:
                self._add_to_history(snapshot, unless_held=False)
        elif self._is_shared and self.stands_in and not may_be_cut_off:
            self._add_to_history(snapshot, unless_held=True)

    def _add_to_history(self, snapshot: Snapshot, unless_held: bool) -> None:
        self.history.settings = settings = self.node.process.settings
        if missing_from(snapshot.covered, settings):
            return
        self.writer.put(
            self.history.place, partial(self.history.add, snapshot, unless_held), key_of(snapshot)
        )

    def _write_model(self, snapshot: Snapshot) -> None:
        settings = self.node.process.settings
        if not (self._is_shared or missing_from(snapshot.covered, settings)):
            self.writer.put(self.model_file.place, partial(self.model_file.write, settings, snapshot))

    def finish(self) -> str:
        """Writes all that is owed. Returns why a model is not stored, or ""."""
        self.writer.finish()
        self.log.close()
        return self.writer.backlog.failure(str(self.store.path))
