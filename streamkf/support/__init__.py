"""Helpers for files, text and TOML, shared by the service and the command line."""
