"""The name under which control/ending.py imports it."""

from daeron_node.constraints import FREE

__all__ = ["FREE"]
