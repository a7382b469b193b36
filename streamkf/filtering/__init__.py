"""The parts of `AdaptiveFilter` that are written in Python: checks, set-up, saved state and reports."""
