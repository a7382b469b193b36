"""MQTT in and out, against mosquitto."""

import json
import subprocess

import pytest

from streamkf.service.settings.credentials import read_password
from streamkf.service.settings.topics import published
from tests.service.conftest import ANY_PORT, REQUESTS, STATE
from tests.service.launch import WAIT, receive, until
from tests.service.mosquitto import link
from tests.service.test_server import ONE, assert_exact, singles
from tests.streams.rig import track

LEVEL = 'preset = "random-walk"\nsilence = 0'


def estimates(client, count):
    return [json.loads(client.next().payload) for _ in range(count)]


def numbers(y):
    return map(repr, y[:, 0].tolist())


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_numbers_come_back_as_estimates_and_the_output_is_no_input(serve, mosquitto, protocol):
    broker, y = mosquitto(), track(200).y
    client = broker.client("streamkf/estimate/#")
    client.publish("plant/old", "7", retain=True)
    service = serve(
        REQUESTS, input=link(broker.url, "#", protocol=protocol), output=link(broker.url, protocol=protocol)
    )
    client.publish("plant/status", "online", "true", "uptime 120", "", b"\xff", '{"state": 1}')
    client.publish("plant/big room", *numbers(y))
    assert_exact(estimates(client, len(y)), "plant/big room", y)
    client.publish("plant/last", "1\0")
    assert client.next().topic == "streamkf/estimate/plant/last"
    assert (service.metric("messages_total"), service.metric("refused_total", reason="malformed")) == (207, 6)
    assert service.ask("streams")["streams"] == ["plant/big room", "plant/last"]
    assert service.stop() == 0
    assert "lost" not in service.err


def test_json_is_read_by_the_chosen_keys(serve, mosquitto):
    broker = mosquitto()
    inputs = (
        link(broker.url, "tele/+", columns=["DHT.Temp"], time="Time", missing=[-99], stream="{topic}/temp"),
        link(broker.url, "own"),
        link(broker.url, "raw", format="f64"),
    )
    service, client = serve(input="\n[[input]]\n".join(inputs), model=LEVEL), broker.client()
    reader = service.reader()
    for k, value in enumerate((20.5, -99)):
        client.publish("tele/a", json.dumps({"Time": f"2024-01-01T00:00:1{k}Z", "DHT": {"Temp": value}}, indent=2))
    first, second = receive(reader, 2)
    assert (first["stream"], first["t"], first["x"]) == ("tele/a/temp", 1704067210, [20.5])
    assert (second["t"], second["status"]) == (1704067211, "missing")
    client.publish("own", '{"y": 3, "seq": 1}', '[{"y": 3, "seq": 2}, {"y": 3, "seq": 3}]')
    assert [answer["seq"] for answer in receive(reader, 3)] == [1, 2, 3]
    client.publish("raw", bytes(16))
    assert [answer["x"] for answer in receive(reader, 2)] == [[0], [0]]


def test_both_ends_outlast_a_restart_of_the_broker(serve, mosquitto):
    broker, y = mosquitto(), track(300).y
    service = serve(input=f"{link(broker.url, 'a')}\n[[input]]\n{ANY_PORT}", output=link(broker.url))
    client = broker.client("streamkf/estimate/a", name="reader")
    client.publish("a", *numbers(y[:100]))
    answers = estimates(client, 100)
    broker.stop()
    until(
        lambda: service.metric("connections", socket="output") + service.metric("connections", socket="input[0]") == 0
    )
    assert service.get("/health")[0] == 503
    sender = service.sender(1)
    for message in singles("a", y[100:200]):
        sender.send_multipart(message)
    until(lambda: service.metric("samples_total") == 200)
    broker.start()
    until(lambda: service.get("/health")[0] == 200)
    client = broker.client("streamkf/estimate/a", name="reader")
    client.publish("a", *numbers(y[200:]))
    while answers[-1]["n"] < 299:  # at least once: what had no acknowledgement at the break comes again
        answers += [answer for answer in estimates(client, 1) if answer["n"] > answers[-1]["n"]]
    assert_exact(answers, "a", y)
    assert "broke" in service.err


def test_a_named_client_misses_nothing_while_the_service_restarts(serve, mosquitto):
    broker, y, answers = mosquitto(), track(300).y, []
    client, input = broker.client(), link(broker.url, "a", client_id="kf")
    assert serve(STATE, input=input).stop() == 0
    for first in (0, 150):
        client.publish("a", *numbers(y[first : first + 150]))
        service = serve(f"{STATE}[limits]\nqueue_bytes = 3000", input=input)
        until(lambda service=service: service.metric("input_overflows_total"))
        answers += receive(service.reader(), 150)
        assert service.stop() == 0
        service.hang_up()
    assert_exact(answers, "a", y)


def test_it_starts_before_its_broker_and_holds_the_inputs_up(serve, mosquitto):
    broker, y = mosquitto(), track(50).y
    broker.client("kf/estimate/#", name="reader")
    broker.stop()
    service = serve("[limits]\noutput_queue = 5", output=link(broker.url, prefix="kf/", retain=True))
    sender = service.sender()
    for message in singles("a+#", y):
        sender.send_multipart(message)
    until(lambda: service.metric("output_blocked"))
    assert "cannot connect" in service.get("/health")[1]
    broker.start()
    assert_exact(estimates(broker.client(name="reader"), len(y)), "a+#", y)
    assert estimates(broker.client("kf/estimate/a%2B%23"), 1)[0]["n"] == 49


def test_what_the_broker_will_not_take_is_counted_and_stops_nothing(serve, mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic write streamkf/+/a\n")
    broker = mosquitto(f"allow_anonymous true\nacl_file {tmp_path}/acl", general="max_packet_size 2000")
    service = serve(output=link(f"mqtt://127.0.0.1:{broker.guarded}", gain_interval=1000), model=LEVEL)
    client, sender = broker.client("streamkf/estimate/#"), service.sender()
    for message in ([b"a", json.dumps([{"y": None}] * 100).encode()], [b"b", ONE], [b"a", ONE]):
        sender.send_multipart(message)
    assert estimates(client, 1)[0]["n"] == 100
    until(lambda: service.metric("output_dropped_total") == 2)
    assert "over the broker's limit of 2000" in service.err
    assert "Not authorized" in service.err


def test_tls_and_a_password_and_their_renewal(serve, start, config, mosquitto, tmp_path):
    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=WAIT)

    def certify(name):
        curve = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"
        subject = "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"
        run("openssl", "req", "-x509", "-days", "2", *curve, *subject, "-out", f"{name}.pem")

    certify("broker")
    certify("client")
    run("mosquitto_passwd", "-b", "-c", "users", "kf", " sésame ")
    (tmp_path / "right").write_text(" sésame \r\n", "utf-16")
    (tmp_path / "wrong").write_text("sésame\n", "utf-8")
    files = {"certfile": "broker.pem", "keyfile": "broker.key", "cafile": "client.pem", "password_file": "users"}
    broker = mosquitto("require_certificate true\n" + "\n".join(f"{k} {tmp_path / v}" for k, v in files.items()))
    keys = {"ca_file": "broker.pem", "cert_file": "client.pem", "key_file": "client.key"}
    keys |= {"username": "kf", "password_file": "right"}
    url = f"mqtts://127.0.0.1:{broker.guarded}"
    for wrong, words in [
        (link(url, "a", **keys | {"password_file": "wrong"}), "Not authorized"),
        (link(url, "a", **keys | {"ca_file": "client.pem"}), "certificate verify failed"),
        (link(url.replace("127.0.0.1", "localhost"), "a", **keys), "Hostname mismatch"),
    ]:
        refused = start("serve", config(input=wrong))
        assert (refused.wait(), words in refused.err) == (2, True), refused.err
    service = serve(REQUESTS, input=link(url, "a", **keys), output=link(url, **keys), model=LEVEL)
    client = broker.client("streamkf/estimate/a")
    client.publish("a", "21.5")
    assert estimates(client, 1)[0]["x"] == [21.5]
    check = start("check", tmp_path / "streamkf.toml")
    assert (check.wait(), f"input[0]: MQTT connects to {url}, json, TLS" in check.out) == (0, True)
    assert "sésame" not in service.err + check.out

    certify("broker")
    certify("client")
    run("mosquitto_passwd", "-b", "users", "kf", "renewed")
    (tmp_path / "right").write_text("renewed")
    assert service.ask("reload")["reloaded"]
    broker.stop()
    broker.start()
    until(lambda: service.metric("disconnects_total") and service.get("/health")[0] == 200)
    client = broker.client("streamkf/estimate/a")
    client.publish("a", "21.5")
    assert estimates(client, 1)[0]["n"] == 1


def test_mosquitto_sub_piped_into_send_keeps_topics_apart(serve, start, mosquitto, tmp_path):
    broker, service = mosquitto(), serve(model=LEVEL)
    reader, client = service.reader(), broker.client()
    with open(tmp_path / "lines", "w") as lines:
        command = [
            "mosquitto_sub",
            "-h",
            "127.0.0.1",
            "-p",
            str(broker.port),
            "-v",
            "-t",
            "p/#",
            "-C",
            "4",
            "-i",
            "sub",
        ]
        with subprocess.Popen([*command, "-W", str(WAIT)], stdout=lines):
            until(lambda: "SUBACK to sub" in broker.log)
            client.publish("p/a", json.dumps({"y": 1}, indent=2))
            client.publish("p/status", "restarted, uptime 0")
            client.publish("p/b", *[json.dumps({"y": [2], "id": {"a": 1}}, indent=4)] * 2)
    assert start("send", "--to", service.inputs[0], stdin=tmp_path / "lines").wait() == 0
    assert [(answer["stream"], answer["x"]) for answer in receive(reader, 3)] == [("p/a", [1]), *[("p/b", [2])] * 2]
    assert service.metric("streams") == 2


def test_names_that_a_broker_would_hang_up_on_are_encoded():
    assert published("p", "event/é\0\n\uffff%/".encode()) == "p/event/é%00%0A%EF%BF%BF%25"
    assert published("p", b"gain/" + b"/" * 251) == "p/gain/" + "%2F" * 250


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["", "\n", "\r", "\r\n  \r\n"])
def test_a_password_is_read_however_it_was_saved(tmp_path, encoding, end):
    (tmp_path / "p").write_bytes(f"pä ss{end}".encode(encoding))
    assert read_password(tmp_path / "p") == "pä ss"
