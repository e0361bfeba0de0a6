"""A node whose subgradients come from a user's program. Like the rest of the core, it has no socket or clock."""
