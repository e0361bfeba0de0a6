from pathlib import Path

import pytest

from daeron_node.data.options import ReadOptions
from daeron_node.shards.load import load_shard
from tests.support.reference import public_file


@pytest.fixture
def notices():
    return []


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def load(save, notices):
    """Loads a path, or text or bytes as a file's content."""

    def load(content, **options):
        path = content if isinstance(content, Path) else save(content)
        return load_shard(path, ReadOptions(**options), notices.append)

    return load


@pytest.fixture
def public_data():
    return public_file("stackloss.csv").parent
