"""From innovations to a better gain."""
