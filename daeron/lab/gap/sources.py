"""The name under which report/run.py imports it."""

from daeron.results.sources import run_log

__all__ = ["run_log"]
