"""Works out what a reader of the model must be told about the rows behind it."""

from collections.abc import Collection, Iterable, Sequence
from hashlib import blake2b
from typing import NamedTuple

from daeron_node.profiling.comparison import Described, disagreements
from daeron_node.protocol.codec import pack
from daeron_node.protocol.profiles import Disagreement, Remarks
from daeron_node.protocol.state import name_order

_MOST_REFUSED = 256
_LONGEST_REASON = 500
_ISOLATED = "it is isolated, since it and the other nodes can't reach each other; run daeron doctor"


class Refused(NamedTuple):
    reason: str
    process_id: int = 0
    fingerprint: int = 0


class Ledger:
    def __init__(self, earlier: Remarks) -> None:
        """`earlier` is what was stored. It stands in for the members that have not come back yet."""
        self.remarks = earlier
        self.refused = {name: Refused(reason) for name, reason in earlier.refused}
        self._compared: Sequence[Described] = ()
        self._disagreements: tuple[Disagreement, ...] = ()

    def refuse(self, name: str, refused: Refused) -> bool:
        """Whether it is news. A process is told again and again, and its first reason is the best."""
        known = self.refused.get(name)
        if known is not None and known.process_id == refused.process_id:
            return False
        self.refused[name] = refused._replace(reason=refused.reason[:_LONGEST_REASON])
        if len(self.refused) > _MOST_REFUSED:
            del self.refused[next(iter(self.refused))]
        return True

    def pardon(self, name: str) -> bool:
        """Whether the name was among the refused."""
        return self.refused.pop(name, None) is not None

    def review(
        self, sites: Sequence[Described], members: Collection[str], former: Iterable[tuple[str, str]] = ()
    ) -> tuple[Remarks, Remarks]:
        """`sites` are the members and whoever may become one. `former` has replicas that have gone.

        Returns the remarks before and after.
        """
        unknown = set(members).difference(site.name for site in sites)
        replicas = dict(former) | _replicas(sites, members)
        counted = [site for site in sites if site.name not in replicas]
        dropped = {name: rows for name, rows in self.remarks.dropped_rows if name in unknown}
        dropped |= {site.name: site.profile.dropped_rows for site in sites if site.profile.dropped_rows}
        # A node that was refused and came back under another name lacks nothing.
        held = {site.profile.fingerprint for site in sites} - {0}
        refused = {name: each.reason for name, each in self.refused.items() if each.fingerprint not in held}
        refused |= {site.name: _ISOLATED for site in counted if site.is_isolated and site.name not in members}
        found = self._compare(counted)
        if unknown:
            found = tuple(dict.fromkeys((*found, *self.remarks.disagreements)))
        remarks = Remarks(
            dropped_rows=tuple(sorted(dropped.items())),
            refused=tuple(sorted(refused.items())),
            replicas=tuple(sorted(replicas.items())),
            disagreements=found,
        )
        if any(remarks):
            remarks = remarks._replace(digest=int.from_bytes(blake2b(pack(remarks), digest_size=7).digest()))
        before, self.remarks = self.remarks, remarks
        return before, remarks

    def _compare(self, sites: Sequence[Described]) -> tuple[Disagreement, ...]:
        is_same = len(sites) == len(self._compared) and all(
            new.profile is old.profile and new.name == old.name
            for new, old in zip(sites, self._compared, strict=True)
        )
        if not is_same:
            self._compared, self._disagreements = sites, disagreements(sites)
        return self._disagreements


def _replicas(sites: Sequence[Described], members: Collection[str]) -> dict[str, str]:
    """Each site whose rows count under another name, with that name."""
    alike: dict[int, list[str]] = {}
    for site in sites:
        if site.profile.fingerprint:
            alike.setdefault(site.profile.fingerprint, []).append(site.name)
    found: dict[str, str] = {}
    for names in (names for names in alike.values() if len(names) > 1):
        holder = min([name for name in names if name in members] or names, key=name_order)
        found |= {name: holder for name in names if name != holder and name not in members}
    return found
