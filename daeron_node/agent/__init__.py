"""A node whose subgradients come from a user's program. Like all the core, it has no socket or clock."""
