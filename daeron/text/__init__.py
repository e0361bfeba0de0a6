"""Small text files that users write, and plain text that they read."""
