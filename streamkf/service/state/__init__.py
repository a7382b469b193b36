"""Saved state: the store, and the checkpoints that fill it."""
