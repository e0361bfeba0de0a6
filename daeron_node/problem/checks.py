"""The names under which node/node.py and runtime/objectives.py import these."""

from daeron_node.protocol.checks import NO_ROW_TERMS, check_settings

__all__ = ["NO_ROW_TERMS", "check_settings"]
