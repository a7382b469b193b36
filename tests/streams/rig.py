"""A table with no sockets, whose output is kept."""

import json

import msgspec
import numpy as np

from streamkf import Model
from streamkf.simulation import simulate
from streamkf.streams.decoding import decoder
from streamkf.streams.limits import Limits
from streamkf.streams.rules import ModelTable, Rule
from streamkf.streams.table import Source, Table

CV = Model.constant_velocity(0.1)
Q = np.diag([1e-4, 1e-2])


def track(samples, seed=0, **options):
    return simulate(CV, Q, 0.25, samples, seed=seed, **options)


def field(estimates, key):
    return np.array([estimate[key] for estimate in estimates], dtype=float)


class Rig:
    def __init__(self, *tables, format="json", output="json", load=None, **limits):
        rules = [Rule(ModelTable(**table)) for table in tables or [{"preset": "constant-velocity", "dt": 0.1}]]
        self.limits, self.format, self.output, self.sent = Limits(**limits), format, output, []
        self.table = Table(rules, self.limits, output, lambda *frames: self.sent.append(frames), load)
        self.source = Source(decoder(format, self.limits), b"default")

    def take(self, message, key=b"s", now=0.0):
        """Give one message, and return the estimate or batch that answers it, if any."""
        if not isinstance(message, bytes):
            message = msgspec.msgpack.encode(message) if self.format == "msgpack" else json.dumps(message).encode()
        before = len(self.sent)
        self.table.take(self.source, key, message, now)
        return next(iter(self.published("estimate/", before)), None)

    def published(self, prefix, start=0):
        decode = getattr(msgspec, self.output).decode
        return [decode(payload) for topic, payload in self.sent[start:] if topic.startswith(prefix.encode())]

    def report(self, key=b"s"):
        self.table.report(self.table.live[key])
        return self.published("gain/")[-1]
