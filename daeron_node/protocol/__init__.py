"""Messages and their validated encoding."""
