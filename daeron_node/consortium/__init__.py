"""Parties who don't trust each other: what they agree on, and what each does. No socket, clock or file."""
