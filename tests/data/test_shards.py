import numpy as np
import pytest

from daeron_node.errors import InputError
from daeron_node.protocol.schema import Column, Schema
from daeron_node.shards.shard import Shard, split_shard, take_part
from daeron_node.shards.synthetic import paper_shard, paper_truth

WHOLE = Shard(np.arange(100.0)[:, None], -np.arange(100.0), Schema("y", (Column("a"),)))


@pytest.mark.parametrize("how", ["shuffle", "contiguous"])
def test_parts_hold_every_row_once(how):
    parts = split_shard(WHOLE, 7, how, 3)
    rows = np.concatenate([part.features[:, 0] for part in parts]).tolist()
    assert sorted(rows) == list(range(100))
    assert (rows == sorted(rows)) == (how == "contiguous")
    assert {len(part.target) for part in parts} == {14, 15}
    for index, part in enumerate(parts):
        assert np.array_equal(part.target, -part.features[:, 0])
        assert np.array_equal(take_part(WHOLE, index, 7, how, 3).target, part.target)


def test_the_seed_changes_the_shuffle():
    assert len({tuple(take_part(WHOLE, 0, 2, "shuffle", seed).target) for seed in range(-2, 8)}) == 10


def test_more_nodes_than_rows():
    with pytest.raises(InputError, match=r"more nodes \(101\) than usable rows \(100\)"):
        take_part(WHOLE, 0, 101, "shuffle", 0)


def test_the_papers_data_is_seeded_and_centred_on_the_truth():
    shards = [paper_shard(agent, 1) for agent in range(64)]
    assert np.array_equal(shards[5].target, paper_shard(5, 1).target)
    assert not np.array_equal(shards[5].target, paper_shard(5, 2).target)
    X, y = np.vstack([shard.features for shard in shards]), np.concatenate([shard.target for shard in shards])
    assert X.shape == (64 * 200, 20)
    # On average 30% of the responses are noise, which shrinks least squares by as much.
    assert np.linalg.lstsq(X, y, rcond=None)[0] == pytest.approx(0.7 * paper_truth(1), abs=0.6)
