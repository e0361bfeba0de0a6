"""Membership and the job: a pure registry, and the server that drives it. Internal."""
