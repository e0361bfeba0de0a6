"""The paper's experiments and measures."""
