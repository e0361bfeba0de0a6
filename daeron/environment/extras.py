"""Libraries that only some commands need."""

from daeron_node.data.extras import require

__all__ = ["require"]
