"""Logs, checkpoints and the model file."""
