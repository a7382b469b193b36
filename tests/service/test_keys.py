import json
import shutil
import stat

import pytest
import zmq
import zmq.auth
from click.testing import CliRunner

from streamkf import InputError
from streamkf.cli import main
from streamkf.service.clients.dialling import Route, dial
from streamkf.service.settings.keys import read_allowed, read_pair, read_public, write_keys
from tests.service.conftest import ANY_PORT, REQUESTS
from tests.service.launch import WAIT, receive, until

SECURITY = '[security]\nkey = "server.key_secret"\nclients = "clients"'


@pytest.fixture
def keys(tmp_path):
    """Make the service's keys, a friend's and a stranger's, and return the options of either."""
    paths = {"friend": tmp_path / "clients" / "friend", "stranger": tmp_path / "stranger"}
    secrets = {name: write_keys(path)[1] for name, path in paths.items()}
    server = write_keys(tmp_path / "server")[0]
    return lambda name: {"key": secrets[name], "server_key": server}


def options(route):
    return "--key", route["key"], "--server-key", route["server_key"]


def test_keygen_writes_certificates_that_pyzmq_reads_and_never_overwrites(tmp_path):
    assert CliRunner().invoke(main, ["keygen", str(tmp_path / "a.1")]).exit_code == 0
    secret = tmp_path / "a.1.key_secret"
    pair = read_pair(secret)
    assert zmq.auth.load_certificate(secret) == pair
    assert zmq.auth.load_certificate(tmp_path / "a.1.key") == (pair.public, None)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert CliRunner().invoke(main, ["keygen", str(tmp_path / "a.1")]).exit_code == 2
    assert read_pair(secret) == pair


def test_key_files_are_checked(tmp_path):
    with pytest.raises(InputError, match="no client could get in"):
        read_allowed(tmp_path)
    zmq.auth.create_certificates(tmp_path, "a")
    public = tmp_path / "a.key"
    key = zmq.auth.load_certificate(public)[0]
    public.write_text(public.read_text(), encoding="utf-16", newline="\r\n")
    assert read_allowed(tmp_path) == {key}
    with pytest.raises(InputError, match="holds no secret key"):
        read_pair(public)
    public.write_text(f'public-key = "{"#" * 40}"')
    with pytest.raises(InputError, match="holds no public key"):
        read_public(public)


@pytest.mark.parametrize("output", ["pub", "push"])
def test_only_a_listed_key_can_send_or_listen(serve, context, keys, output):
    service = serve(SECURITY, output=f'socket = "{output}"\n{ANY_PORT}')
    sockets = []
    for curve in (True, False):
        for kind, endpoint in (
            (zmq.PUSH, service.inputs[0]),
            (zmq.SUB if output == "pub" else zmq.PULL, service.output),
        ):
            sockets.append(sock := context.socket(kind))
            if curve:
                sock.curve_publickey, sock.curve_secretkey = read_pair(keys("stranger")["key"])
                sock.curve_serverkey = read_public(keys("stranger")["server_key"])
            if kind == zmq.SUB:
                sock.subscribe(b"")
            sock.connect(endpoint)
            if kind == zmq.PUSH and sock.poll(0, zmq.POLLOUT):
                sock.send(b'{"y": 666}', zmq.DONTWAIT)
    until(lambda: service.metric("denied_clients_total") >= 2)
    reader, sender = service.reader(**keys("friend")), service.sender(**keys("friend"))
    service.probe(sender, lambda: reader.poll(0))
    for _ in range(10):
        sender.send(b'{"y": 1}')
    assert [answer["n"] for answer in receive(reader, 10)] == list(range(10))
    assert service.metric("messages_total") - service.metric("refused_total") == 10
    assert not zmq.select(sockets[1::2], [], [], 0.1)[0]
    assert "denied a client" in service.err


def test_send_and_watch_take_keys_and_say_what_is_wrong(serve, start, keys, tmp_path):
    service, log = serve(SECURITY), tmp_path / "log.csv"
    log.write_text("y\n1\n2\n3\n")
    wrong_server = keys("friend") | {"server_key": tmp_path / "stranger.key"}
    for command in (("send", log, "--to", service.inputs[0]), ("watch", service.output)):
        for extra, words in [
            (options(keys("stranger")), "denied this key"),
            ((), "needs --key and --server-key"),
            (options(wrong_server), "another --server-key"),
        ]:
            refused = start(*command, *extra)
            assert refused.wait() == 2
            assert words in refused.err
    watch = start("watch", service.output, "--count", 3, *options(keys("friend")))
    assert start("send", log, "--to", service.inputs[0], *options(keys("friend"))).wait() == watch.wait() == 0
    assert [json.loads(line)["n"] for line in watch.out.splitlines()] == [0, 1, 2]


def test_one_socket_can_stay_plain(serve, keys):
    service = serve(SECURITY, input=f"{ANY_PORT}\nplaintext = true")
    reader = service.reader(**keys("friend"))
    service.sender().send(b'{"y": 1}')
    assert receive(reader, 1)[0]["n"] == 0


def test_requests_and_acknowledged_inputs_need_a_listed_key_too(serve, start, keys, tmp_path):
    service, log = serve(REQUESTS + SECURITY, input=f'socket = "router"\n{ANY_PORT}', output=ANY_PORT), tmp_path / "a"
    log.write_text("y\n1\n")
    for command in (("send", log, "--to", service.inputs[0]), ("ask", service.requests, "state", "a")):
        for extra, status in [((), 2), (options(keys("stranger")), 2), (options(keys("friend")), 0)]:
            assert start(*command, *extra).wait() == status
    assert service.metric("samples_total") == service.metric("requests_total") == 1


def test_a_reload_lets_a_new_key_in_and_shuts_a_removed_one_out(serve, context, keys, tmp_path):
    service, clients = serve(REQUESTS + SECURITY, output=ANY_PORT), tmp_path / "clients"
    old, new = keys("friend"), keys("stranger")
    shutil.copy(tmp_path / "stranger.key", clients)
    assert service.ask("reload", old)["clients"] == 2
    senders, readers = ([open(**route) for route in (old, new)] for open in (service.sender, service.reader))
    service.probe(senders[0], lambda: all(reader.poll(0) for reader in readers))
    with dial(context, Route(service.requests, **old), ["dealer"], timeout=WAIT) as asking:
        (clients / "friend.key").unlink()
        assert service.ask("reload", new)["clients"] == 1
        asking.send_json({"ask": "reload"})
        senders[0].send_multipart([b"old", b'{"y": 1}'])
        until(lambda: service.metric("denied_clients_total") >= 5)  # two messages, and three tries to come back
    until(lambda: senders[1].send_multipart([b"new", b'{"y": 1}']) or b"estimate/new/" in topics(readers[1]))
    assert b"estimate/new/" not in topics(readers[0])
    assert service.ask("streams", new)["streams"] == ["new"]
    assert service.metric("reloads_total") == 2


def topics(reader):
    found = []
    while reader.poll(20):
        found.append(reader.recv_multipart()[0])
    return found
