"""Real `streamkf` processes that start in milliseconds: each is forked from one that has loaded the kernels."""

import json
import multiprocessing
import os
import re
import resource
import signal
import socket
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import streamkf.service.main
import streamkf.service.operations.metrics  # noqa: F401
from streamkf.cli import main
from streamkf.filter import compile_kernels
from streamkf.service.clients.dialling import Route, dial
from streamkf.streams.messages import decode_output

WAIT = 60  # seconds after which a test gives up on anything

compile_kernels()
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([__name__])


def _child(arguments, stem, stdin, file_size, env, terminal):
    os.environ.update(env)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # which a shell's background job lacks
    for number, path in enumerate((stdin, f"{stem}.out", terminal or f"{stem}.err")):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND if number else os.O_RDONLY), number)
    sys.stdin = open(0)  # noqa: SIM115
    if file_size:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_size, resource.RLIM_INFINITY))
    main(arguments)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def until(condition):
    """Return the condition's first true value."""
    deadline = time.monotonic() + WAIT
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


class Command:
    """A running command, with its output in files."""

    def __init__(self, stem, arguments, stdin=os.devnull, file_size=None, env=(), terminal=None):
        self._files = stem.with_suffix(".out"), stem.with_suffix(".err")
        for file in self._files:
            file.touch()
        surroundings = stem, stdin, file_size, env, terminal
        self.process = _forks.Process(target=_child, args=(list(map(str, arguments)), *surroundings))
        self.process.start()

    @property
    def out(self):
        return self._files[0].read_text()

    @property
    def err(self):
        return self._files[1].read_text()

    def wait(self):
        self.process.join(WAIT)
        return self.process.exitcode

    def stop(self):
        self.process.terminate()
        return self.wait()

    def kill(self):
        self.process.kill()
        self.wait()


class Served(Command):
    """A running service."""

    def ready(self, context):
        until(lambda: re.search(r"^ready: .*\n", self.err, re.MULTILINE) or not self.process.is_alive())
        assert "ready: " in self.err, self.err
        places = re.findall(r"(input|output|requests|metrics) ([^\s,]+)", re.search("ready: .*", self.err)[0])
        self.requests = dict(places).get("requests")
        self.inputs = [address for role, address in places if role == "input"]
        self.output, self.web = dict(places)["output"], dict(places).get("metrics", "").removesuffix("/metrics")
        self._context, self._sockets = context, []
        return self

    def sender(self, index=0, **route):
        return self._dial(Route(self.inputs[index], **route), ("push", "pub", "dealer"))

    def reader(self, **route):
        return self._dial(Route(self.output, **route), ("pull", "sub"))

    def _dial(self, route, kinds):
        sock = dial(self._context, route, kinds, timeout=WAIT)
        sock.rcvtimeo = sock.sndtimeo = WAIT * 1000
        self._sockets.append(sock)
        return sock

    def ask(self, ask, route=None, **keys):
        """Return the reply to one request."""
        with self._dial(Route(self.requests, **route or {}), ["dealer"]) as sock:
            sock.send_json({"ask": ask, **keys})
            return json.loads(sock.recv())

    def probe(self, sender, heard):
        """Send junk until `heard` says that its refusal has come, since a subscription is not acknowledged."""
        refused = self.metric("refused_total")

        def answered():
            nonlocal refused
            sender.send_multipart([b"probe", b"junk!"])
            refused += 1
            until(lambda: self.metric("refused_total") == refused)
            time.sleep(0.02)
            return heard()

        until(answered)

    def memory(self):
        """Return the most MiB that the process has held."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024

    def hang_up(self):
        for sock in self._sockets:
            sock.close(0)

    def get(self, path):
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.web + path, timeout=WAIT)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()

    def metric(self, name, **labels):
        """Return the sum of a metric's samples that have these labels."""
        samples = [s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples]
        found = [s.value for s in samples if s.name == f"streamkf_{name}" and labels.items() <= s.labels.items()]
        assert found, name
        return sum(found)


def receive(sock, count, kind=b"estimate/"):
    """Return the next `count` messages of a kind, with batches taken apart."""
    messages = []
    while len(messages) < count:
        topic, payload = sock.recv_multipart()
        if topic.startswith(kind):
            message = decode_output(payload)
            messages += message if isinstance(message, list) else [message]
    return messages
