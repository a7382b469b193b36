"""The bytes that wait in a socket's outgoing queues, where ZeroMQ counts only messages."""

import math
import random

import zmq

SAMPLES = 1024  # tracked messages in a full queue, which makes the estimate good to about 3%


class Meter:
    """Estimates the bytes as a heap profiler does: it tracks the messages on which randomly spaced marks fall.

    A tracked message, which tells when ZeroMQ lets go of it, costs more than filtering a sample does. The marks are
    random so that no pattern of topics can hide one subscriber's messages from them.

    A sender takes each payload's size off `to_mark`, and sends `track(payload)` when that goes below zero.
    """

    def __init__(self, limit: int) -> None:
        self.limit, self._spacing = limit, limit / SAMPLES
        self._random = random.Random(0)
        self._tracked: list[tuple[zmq.MessageTracker, float]] = []
        self.to_mark = self._gap()

    def _gap(self) -> int:
        return int(self._random.expovariate(1 / self._spacing))

    def track(self, payload: bytes) -> zmq.Frame:
        """Return the frame to send. It stands for all the bytes of its kind that no mark fell on."""
        frame = zmq.Frame(payload, track=True, copy=False)
        assert frame.tracker
        chance = -math.expm1(-len(payload) / self._spacing)
        self._tracked.append((frame.tracker, len(payload) / chance))
        self.to_mark = self._gap()
        return frame

    def held(self) -> float:
        """Return the bytes that have been sent, and still wait for at least one reader."""
        self._tracked = [entry for entry in self._tracked if not entry[0].done]
        return sum(weight for _, weight in self._tracked)
