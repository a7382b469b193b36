import itertools
import shutil

import pytest
import zmq

from tests.service.launch import WAIT, Command, Served
from tests.service.mosquitto import PROGRAM, Mosquitto

ANY_PORT = 'bind = "tcp://127.0.0.1:*"'
REQUESTS = f"[requests]\n{ANY_PORT}\n"
STATE = '[state]\npath = "state.db"\n'
TRACKER = 'preset = "constant-velocity"\ndt = 0.1'


@pytest.fixture
def context():
    context = zmq.Context()
    context.setsockopt(zmq.LINGER, 0)
    context.setsockopt(zmq.RCVTIMEO, WAIT * 1000)
    yield context
    context.destroy(0)


@pytest.fixture
def config(tmp_path):
    """Write a configuration, by default PULL to PUSH with metrics, and return its path."""

    def write(more="", input=ANY_PORT, output=f'socket = "push"\n{ANY_PORT}', model=TRACKER):
        path = tmp_path / "streamkf.toml"
        metrics = '[metrics]\nbind = "127.0.0.1:0"'
        path.write_text(f"[[input]]\n{input}\n[output]\n{output}\n[[model]]\n{model}\n{metrics}\n{more}\n")
        return path

    return write


@pytest.fixture
def start(tmp_path):
    """Start `streamkf` with arguments. Whatever still runs after the test is killed."""
    started, numbers = [], itertools.count()

    def launch(*arguments, kind=Command, **options):
        started.append(kind(tmp_path / f"command-{next(numbers)}", arguments, **options))
        return started[-1]

    yield launch
    for command in started:
        command.kill()
        assert "Traceback" not in command.err


@pytest.fixture
def serve(start, config, context):
    """Start a service from the parts of a configuration, and wait until it is ready."""
    return lambda *args, file_size=None, env=(), **parts: start(
        "serve", config(*args, **parts), kind=Served, file_size=file_size, env=env
    ).ready(context)


@pytest.fixture
def mosquitto(tmp_path):
    if not (PROGRAM and shutil.which("mosquitto_sub") and shutil.which("openssl")):
        pytest.skip("needs mosquitto, its clients and openssl")
    started = []
    yield lambda *args, **options: started.append(Mosquitto(tmp_path, *args, **options)) or started[-1]
    for broker in started:
        broker.stop()
