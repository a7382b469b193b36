"""What the operator writes: the configuration, the addresses in it, and the keys and certificates that it names."""
