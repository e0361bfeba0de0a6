"""Sites that visit in turn under --keep-departed, with no network: only their summaries and the pooling."""

import numpy as np

from daeron_node.protocol.codec import pack, unpack
from daeron_node.protocol.settings import Settings
from daeron_node.protocol.summaries import Summary, SummaryRequest
from daeron_node.protocol.summary_checks import check_summary, check_summary_request
from daeron_node.sums.sites import linear_objective
from daeron_node.visits.claims import certificates_to_keep
from daeron_node.visits.cohort import Cohort, moments_of
from daeron_node.visits.pooling import MOST_EXCHANGES, Pooled
from daeron_node.visits.summarise import summarise


def laps(shards, settings: Settings):
    """The pooled model after each lap, without end."""
    sites = {f"s{at}": (linear_objective(shard, settings), shard.schema) for at, shard in enumerate(shards)}
    summaries, pooled = {}, None
    while True:
        for name, (objective, schema) in sites.items():
            for _ in range(MOST_EXCHANGES):
                request = pooled.request(1, name) if pooled else SummaryRequest(1)
                check_summary_request(request)
                old = summaries.get(name)
                new = unpack(Summary, pack(summarise(objective, schema, request, old)))
                check_summary(new)
                has_same_rows = old is not None and moments_of(old) == moments_of(new)
                if has_same_rows:
                    new = new._replace(certificates=certificates_to_keep(old, new, pooled.ledger.best))
                summaries = summaries | {name: new}
                with np.errstate(all="ignore"):
                    pooled = Pooled(
                        pooled.cohort if has_same_rows else Cohort(settings, summaries), summaries
                    )
                if not pooled.is_outdated(name):
                    break
        yield pooled.incumbent


def first_verdict(shards, settings, most_laps):
    """The first model that has a verdict, or else the last; and the laps that it took."""
    for count, found in enumerate(laps(shards, settings), 1):
        if found.verdict or count == most_laps:
            return found, count
