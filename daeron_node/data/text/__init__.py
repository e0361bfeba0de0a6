"""Reads CSV and LIBSVM files. Only here are types guessed, since text has none."""
