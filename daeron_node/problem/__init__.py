"""Losses, penalties, constraint sets, metrics and step rules."""
