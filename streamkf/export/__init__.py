"""A learned filter as source code for a device."""
