"""Fit one model to data spread over machines that come and go."""
