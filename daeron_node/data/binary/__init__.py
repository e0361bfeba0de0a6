"""Reads the formats that store types. A module here is imported only when a file needs it."""
