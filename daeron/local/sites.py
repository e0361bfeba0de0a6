"""Checks on a local job's shards, made before any process starts."""

from collections.abc import Sequence

from daeron_node.data.shard import Shard
from daeron_node.errors import InputError
from daeron_node.protocol.schema import Schema, merge
from daeron_node.protocol.settings import CLASSIFIERS, Settings
from daeron_node.protocol.shapes import check_capacity


def node_names(count: int) -> list[str]:
    return [f"node-{number}" for number in range(count)]


def check_sites(shards: Sequence[Shard], titles: Sequence[str], settings: Settings) -> None:
    """Raises InputError unless the shards make one job. `titles`, if any, name them in messages."""
    schema = shards[0].schema
    for number, shard in enumerate(shards):
        try:
            schema = merge(schema, shard.schema)
        except InputError as error:
            raise InputError(f"{titles[number] if titles else f'site {number}'}: {error}") from None
    check_two_classes(schema, settings)
    check_capacity(len(shards), schema, settings)


def check_two_classes(schema: Schema, settings: Settings) -> None:
    if settings.loss in CLASSIFIERS and len(schema.labels) < 2:
        raise InputError(
            f"the target {schema.target!r} has only one class, {schema.labels[0]!r}; it needs two"
        )
