"""The process of a consortium's site."""

import contextlib
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from daeron_node.consortium.agreement import Agreement
from daeron_node.consortium.ledger import Ledger
from daeron_node.consortium.messages import Occupied, Welcome
from daeron_node.consortium.party import Party
from daeron_node.consortium.rows import SiteRows, how_to_read
from daeron_node.consortium.site import Site
from daeron_node.data.files import read_file
from daeron_node.data.options import Notify, ReadOptions
from daeron_node.errors import InputError
from daeron_node.records.files import hold_lock
from daeron_node.runtime.consortium_files import Folder, append_to_audit
from daeron_node.runtime.consortium_line import Line
from daeron_node.runtime.signals import Ending, Signals

_PATIENCE = 2.0  # seconds without a connection, before it says so
_SAID = {
    "asked": "{analyst} asks for a {kind}",
    "withheld": "sent nothing: {reason}",
    "refused": "refused: {reason}",
    "failed": "failed: {reason}",
    "abandoned": "broken off",
    "released": "the result went to {analyst}",
}


class DataFile:
    """It is read again before an analysis if it has changed."""

    def __init__(self, agreement: Agreement, path: str, options: ReadOptions, say: Notify) -> None:
        self.agreement = agreement
        self.path = path
        self.options = options
        self.say = say
        self.stamp = self._stamp()
        self.rows = self._read()

    def _stamp(self) -> list[tuple[int, ...]]:
        files = sorted(Path(self.path).rglob("*")) if os.path.isdir(self.path) else [Path(self.path)]
        try:
            found = [file.stat() for file in files if file.is_file()]
        except OSError:
            return []
        return [(it.st_ino, it.st_size, it.st_mtime_ns, it.st_ctime_ns) for it in found]

    def _read(self) -> SiteRows:
        options, schema = how_to_read(self.agreement, self.options)
        try:
            table = read_file(self.path, options, self.say, schema)
        except InputError as error:
            raise InputError(str(error).replace("the model needs", "the consortium file declares")) from None
        try:
            rows = SiteRows(self.agreement, table)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        rows.table = replace(rows.table, notify=lambda _: None)
        return rows

    def load(self) -> SiteRows:
        if (stamp := self._stamp()) != self.stamp:
            self.rows = self._read()
            self.stamp = stamp
            self.say(f"{self.path} has changed, and now has {len(self.rows):,} rows")
        return self.rows


def run_site(party: Party, data: DataFile, join: str, socks: str, out: Path, say: Notify) -> None:
    """Until a signal ends it."""
    hold_lock(out / "site.lock", f"another site is using {out}; each needs its own --out")

    def audit(event: str, fields: dict[str, Any]) -> None:
        append_to_audit(out / "audit.jsonl", event, fields)
        if event in _SAID:
            say(f"analysis {fields['analysis']}: {_SAID[event].format(**fields)}")

    ledger = Ledger(Folder(out / "ledger"))
    with contextlib.suppress(Ending), contextlib.closing(Line(party, join, socks)) as line:
        signals = Signals(None)
        audit(
            "started",
            {"site": party.name, "file": os.path.abspath(data.path), "terms": party.agreement.terms},
        )
        signals.orderly = True
        try:
            _serve(Site(party, data.load, ledger, audit, line.send), line, signals, say)
        except InputError as error:
            audit("stopped", {"reason": str(error)})
            raise
        audit("stopped", {})


def _serve(site: Site, line: Line, signals: Signals, say: Notify) -> None:
    state, said, up_at = "", "", time.monotonic()
    while not signals.requested:
        for message in line.turn(site.hello):
            if isinstance(message, Welcome):
                state = f"{site.party.name} is connected to {line.address}, and serves analyses"
            elif isinstance(message, Occupied):
                state = "waiting: another process is connected with this key"
            site.receive(message)
        if line.is_up:
            up_at = time.monotonic()
        elif time.monotonic() > up_at + _PATIENCE:
            state = f"waiting for the coordinator at {line.address}"
        if state != said:
            say(said := state)
