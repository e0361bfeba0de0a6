"""What follows from a view's list of members: slots, shares, and the tree up which answers are added.

Each takes a pass over all members. So they are worked out once for each view, however many nodes of one
process hold it.
"""

from functools import cached_property, lru_cache

import numpy as np

from daeron_node.membership.topology import is_open, neighbours
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.shapes import check_members
from daeron_node.protocol.state import View

SMALL_GROUP = 32  # its leader addresses every member itself if the graph allows that, which saves hops


class Roll:
    def __init__(self, view: View, settings: Settings) -> None:
        """Raises BadMessage if the members don't add up."""
        check_members(view.members, view.leader)
        self.members, self.leader, self.settings = view.members, view.leader, settings
        self.peers = tuple(member.identity for member in view.members)
        self.names = tuple(peer.name for peer in self.peers)
        self.slots = {peer.process_id: slot for slot, peer in enumerate(self.peers)}
        self.addresses = {peer.address for peer in self.peers}
        self.patience = np.array([member.patience for member in view.members])
        self.listed = {site.process_id: site for site in view.listed_sites}
        self.sites = {site.process_id: site for site in view.sites}  # without the replicas
        self.site_names = tuple(sorted({site.name for site in self.sites.values()}))
        self.weight = sum(site.weight for site in self.sites.values())
        self.rows = sum(site.rows for site in self.sites.values())
        # An edge that has moved may be listed under two hubs for a moment, and counts under the last.
        self.homes = {
            site.process_id: slot for slot, member in enumerate(self.members) for site in member.sites
        }
        self.is_crowd = len(self.members) > SMALL_GROUP
        self.is_direct = is_open(settings) and not self.is_crowd
        self._moves: tuple[dict[int, int], dict[int, int]] = {}, {}

    def share_of(self, process_id: int) -> float:
        """A site's part of the weight of all rows. A replica has none."""
        site = self.sites.get(process_id)
        return 0.0 if site is None else site.weight / self.weight

    def neighbours(self, slot: int) -> list[int]:
        return neighbours(self.settings.topology, self.names, slot, self.settings.links)

    def edges_of(self, slot: int) -> tuple[int, ...]:
        edges = (site.process_id for site in self.members[slot].sites)
        return tuple(key for key in edges if key not in self.slots and self.homes[key] == slot)

    def moves_from(self, old: "Roll") -> dict[int, int]:
        """The new slot of each member that stays, by its old one."""
        if self._moves[0] is not old.slots:
            moves = {old.slots[key]: slot for key, slot in self.slots.items() if key in old.slots}
            self._moves = old.slots, moves
        return self._moves[1]

    @cached_property
    def holder(self) -> int | None:
        """The slot of a member with more than half of the rows."""
        rows = [sum(site.weight for site in member.sites) for member in self.members]
        return rows.index(max(rows)) if 2 * max(rows) > sum(rows) else None

    @cached_property
    def parents(self) -> dict[int, int]:
        """By slots, along the shortest ways to the leader. A parent is listed before its children."""
        root, parents = self.slots[self.leader], dict[int, int]()
        reached = [] if self.is_direct else [root]
        for slot in reached:
            for other in self.neighbours(slot):
                if other != root and other not in parents:
                    parents[other] = slot
                    reached.append(other)
        return parents | {slot: root for slot in self.slots.values() if slot != root and slot not in parents}

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.members]
        for slot, parent in self.parents.items():
            children[parent].append(slot)
        return children

    @cached_property
    def heights(self) -> list[int]:
        """The longest way down from each slot, its edges included."""
        heights = [int(len(member.sites) > 1) for member in self.members]
        for slot, parent in reversed(self.parents.items()):
            heights[parent] = max(heights[parent], heights[slot] + 1)
        return heights


class _SameMembers:
    """Equal only for the very same tuple, which takes no time to compare."""

    def __init__(self, view: View, settings: Settings) -> None:
        self.view, self.settings = view, settings
        self.key = id(view.members), view.leader, settings.topology, len(settings.links)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameMembers) and self.key == other.key


@lru_cache(maxsize=4)
def _roll_of(same: _SameMembers) -> Roll:
    return Roll(same.view, same.settings)


def roll_of(view: View, settings: Settings) -> Roll:
    return _roll_of(_SameMembers(view, settings))
