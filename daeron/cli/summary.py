"""The name under which dashboard/feed.py imports it."""

from daeron.results.summary import progress_line

__all__ = ["progress_line"]
