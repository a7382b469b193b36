"""The other end of the service: what `send`, `watch`, `ask` and `demo` reach it with."""
