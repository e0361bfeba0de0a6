"""Plays one scenario of churn and records its models: in the simulator, on processes or in lock step."""
