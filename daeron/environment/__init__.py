"""The Python installation that daeron runs in: its extras and its threads."""
