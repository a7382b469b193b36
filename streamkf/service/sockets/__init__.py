"""The service's ZeroMQ sockets."""
