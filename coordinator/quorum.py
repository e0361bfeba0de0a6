"""--min-nodes: when a job may begin, and when its first models may be called finished."""

from coordinator.roster import Roster
from daeron_node.protocol.state import Snapshot


class Quorum:
    def __init__(self, least: int, roster: Roster, has_model: bool, gathers_again: bool) -> None:
        """With `gathers_again`, the job begins anew whenever no group is left."""
        self.least, self.roster, self.gathers_again = least, roster, gathers_again
        self.founded = False  # enough nodes have been there, though the founder may have gone at once
        self.begun = has_model and not gathers_again  # some fit has ended on enough nodes
        self.had_group = False

    def notice_a_blackout(self) -> None:
        has_group = any(not record.fresh and not record.edge for record in self.roster.live())
        if self.gathers_again and self.had_group and not has_group:
            self.founded = self.begun = False
        self.had_group = has_group

    def allows_founding(self) -> bool:
        return self.founded or self.begun or len(list(self.roster.live())) >= self.least

    def accepts(self, snapshot: Snapshot) -> bool:
        """False while the model is short of nodes because some that are up can't get into its group."""
        covered = set(snapshot.covered)
        replicas = len(covered) - len(snapshot.members)
        if snapshot.process_count + replicas >= self.least:
            # Until it has a verdict, a model may list a founder that nobody can reach.
            self.begun = self.begun or bool(snapshot.incumbent.verdict)
            return True
        outside = (record for record in self.roster.live() if record.identity.name not in covered)
        return not any(record.status.trouble or not self.begun for record in outside)
