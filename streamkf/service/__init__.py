"""The asyncio and ZeroMQ shell around the table of streams, with its checkpoints and metrics."""
