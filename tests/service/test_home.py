"""The recipe for a home, with messages in the forms that Zigbee2MQTT, Tasmota and ESPHome publish."""

import json
import re
import time
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamkf.errors import InputError
from streamkf.reader import ReadOptions
from streamkf.service.settings.config import load_setup
from streamkf.streams.sensor_payloads import Payloads
from tests.service.conftest import ANY_PORT, REQUESTS
from tests.service.launch import Served, receive, until
from tests.service.mosquitto import link
from tests.service.test_mqtt import LEVEL
from tests.service.test_server import ONE
from tests.streams.rig import Rig

RECIPE = (Path(__file__).parents[2] / "examples" / "home.toml").read_text(encoding="utf-8")
MESSAGES = [
    ("zigbee2mqtt/bridge/state", {"state": "online"}),
    ("zigbee2mqtt/door", {"contact": True, "battery": 100}),
    ("zigbee2mqtt/new", {"temperature": None}),
    ("zigbee2mqtt/Küche 2", {"temperature": 21.5, "humidity": 48, "linkquality": 87, "update": {"state": "idle"}}),
    ("zigbee2mqtt/plug", {"temperature": 30, "state": "ON"}),
    ("tele/shed/SENSOR", {"Time": "2024-07-01T14:00:10", "AM2301": {"Temperature": 9.5}, "TempUnit": "C"}),
    ("attic/sensor/humidity/state", 61.25),
]
VALUES = {
    "zigbee2mqtt/Küche 2/temperature": (21.5, "°C"),
    "zigbee2mqtt/Küche 2/humidity": (48, "%"),
    "zigbee2mqtt/plug/temperature": (30, "°C"),
    "tele/shed/SENSOR/AM2301.Temperature": (9.5, "°C"),
    "attic/sensor/humidity/state": (61.25, "%"),
}


def sensors(broker):
    """Return what Home Assistant would show, by the rules of its documentation: None for an unavailable sensor."""
    retained, shown, ids = broker.retained(), {}, set()
    for topic in filter(lambda topic: topic.startswith("homeassistant/"), retained):
        config = json.loads(retained[topic])
        assert re.fullmatch(r"homeassistant/sensor/([a-zA-Z0-9_-]+)/config", topic)[1] == config["unique_id"]
        assert config["unique_id"] not in ids
        assert (config["availability_mode"], bool(config["device"]["identifiers"])) == ("all", True)
        ids.add(config["unique_id"])
        online = all(retained.get(each["topic"]) == "online" for each in config["availability"])
        state = retained.get(config["state_topic"])
        reading = (float(state), config["unit_of_measurement"]) if online and state else None
        shown[config["state_topic"].removeprefix("streamkf/value/")] = reading
    return shown


def test_the_recipe_from_the_devices_to_home_assistant(start, context, mosquitto, tmp_path):
    broker, path = mosquitto(), tmp_path / "home.toml"
    more = f'{REQUESTS}[metrics]\nbind = "127.0.0.1:0"'
    path.write_text(RECIPE.replace("mqtt://localhost", broker.url) + more, encoding="utf-8")
    service, client, before = start("serve", path, kind=Served).ready(context), broker.client(), time.time()
    for topic, payload in MESSAGES:
        client.publish(topic, json.dumps(payload))
    until(lambda: sensors(broker) == VALUES)
    assert (service.metric("refused_total"), service.metric("passed_over_total")) == (0, 2)
    assert before < service.ask("state", stream="zigbee2mqtt/plug/temperature")["t"] < time.time()
    tasmota = service.ask("state", stream="tele/shed/SENSOR/AM2301.Temperature")
    assert tasmota["t"] == datetime(2024, 7, 1, 12, 0, 10, tzinfo=UTC).timestamp()

    assert "forgot" in service.ask("forget", stream="zigbee2mqtt/plug/temperature")
    until(lambda: "plug" not in json.dumps(broker.retained()))
    assert service.stop() == 0
    assert list(sensors(broker).values()) == [None] * 4
    assert start("forget", tmp_path / "home.db", "zigbee2mqtt/*").wait() == 0
    service = start("serve", path, kind=Served).ready(context)
    until(lambda: sensors(broker) == {name: value for name, value in VALUES.items() if "zigbee" not in name})
    service.kill()
    until(lambda: list(sensors(broker).values()) == [None] * 2)


def test_the_recipe_follows_a_jump_that_is_reported_once():
    rig, rng = Rig(*tomllib.loads(RECIPE)["model"]), np.random.default_rng(0)
    times, y = np.cumsum(rng.uniform(30, 900, 201)), np.append(21 + rng.normal(0, 0.1, 200), 16)
    answers = rig.take([{"y": each, "t": t} for each, t in zip(y, times, strict=True)], b"zigbee2mqtt/a/temperature")
    assert answers[-1]["x"] == pytest.approx([16], abs=0.5)


@pytest.mark.parametrize("qos", [0, 2])
def test_plain_numbers_at_a_chosen_qos_with_availability(serve, mosquitto, qos):
    broker, model = mosquitto(), 'preset = "constant-velocity"\ndims = 2\nsilence = 0.2'
    client = broker.client("kf/value/#", "kf/availability/+", qos=2)
    output = link(broker.url, prefix="kf", values=True, availability=True, retain=True, qos=qos)
    service = serve(REQUESTS, output=output, model=model)
    service.sender().send_multipart([b"a", b'{"y": [1.5, -2]}'])
    heard = {(message.topic, message.payload, message.qos) for message in (client.next() for _ in range(3))}
    states = {("kf/availability/a", state, qos) for state in (b"online", b"offline")}
    assert heard == {("kf/value/a", b"1.5,-2.0", qos), *states}
    assert {"kf/estimate/a", "kf/value/a"} < broker.retained().keys()
    service.ask("forget", stream="a")
    until(lambda: broker.retained() == {"kf/availability": "online"})


def test_zeromq_samples_are_stamped_only_where_they_have_no_time(serve):
    service, before = serve(input=f"{ANY_PORT}\nstamp_on_arrival = true", model=LEVEL), time.time()
    reader, sender = service.reader(), service.sender()
    for message in ([b"a", ONE], [b"b", b'{"y": 1, "t": 5}']):
        sender.send_multipart(message)
    stamped, own = receive(reader, 2)
    assert (before < stamped["t"] < time.time(), own["t"]) == (True, 5)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe"])
def test_local_stamps_run_on_through_both_changes_of_the_clock(zone):
    payloads = Payloads(ReadOptions(columns=("v",), time=("Time",)), print, ZoneInfo(zone))
    days = [(3, 10), (3, 31), (4, 6), (10, 5), (10, 27), (11, 3)]
    for t in (datetime(2024, *day, tzinfo=UTC).timestamp() + 1200 * k for day in days for k in range(54)):
        local = datetime.fromtimestamp(t, ZoneInfo(zone))
        for stamp in (local.replace(tzinfo=None).isoformat(), local.isoformat(), t):
            assert payloads.read(f"{len(str(stamp))}", json.dumps({"v": 1, "Time": stamp})).t == t, stamp


@pytest.mark.parametrize(
    ("input", "output", "words"),
    [
        ({"time_zone": "CEST+2"}, {}, "time_zone"),
        ({"fields": ["a"], "columns": ["b"]}, {}, "not both"),
        ({"fields": ["a", "b"], "stream": "{topic}"}, {}, "mixed in one stream"),
        ({}, {"qos": 3}, "qos"),
        ({}, {"home_assistant": "a/#"}, "home_assistant"),
        ({}, {"home_assistant": True, "values": False}, "cannot be false"),
    ],
)
def test_settings_that_cannot_work_are_refused(config, input, output, words):
    with pytest.raises(InputError, match=words):
        load_setup(config(input=link("mqtt://localhost", "a", **input), output=link("mqtt://localhost", **output)))
