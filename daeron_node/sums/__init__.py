"""Who adds the sites' answers up, and how a program is driven."""
