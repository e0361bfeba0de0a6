"""Talking to a running job from outside it."""
