"""Brokers that send a message twice, will not take one, or bring one that is far too large."""

import json
import threading

import pytest

from streamkf.service.mqtt.copies import Copies
from streamkf.service.operations.threads import ThreadDeaths
from streamkf.service.server import Service
from streamkf.service.settings.config import load_setup
from tests.service.conftest import ANY_PORT, REQUESTS, STATE
from tests.service.launch import receive, until
from tests.service.mosquitto import link
from tests.service.test_mqtt import LEVEL, estimates
from tests.service.test_server import ONE

PROTOCOLS = pytest.mark.parametrize("protocol", ["5", "3.1.1"])


def readings(reader, last):
    """Return the readings that were filtered, until `last` comes."""
    found = []
    while (reading := receive(reader, 1)[0]["reading"][0]) != last:
        found.append(reading)
    return found


SHOWING = f'socket = "push"\n{ANY_PORT}\nreadings = true'


@PROTOCOLS
def test_filters_and_inputs_that_overlap_count_each_message_once(serve, mosquitto, protocol):
    broker = mosquitto()
    inputs = (
        link(broker.url, "a/+/t", "a/b/+", "+/b/t", "a/b/t", protocol=protocol),
        link(broker.url, "a/#", missing=[-99], protocol=protocol),
    )
    service, client = serve(input="\n[[input]]\n".join(inputs), output=SHOWING, model=LEVEL), broker.client()
    reader = service.reader()
    client.publish("a/b/t", "1", "1", "2", "1", "9")
    assert readings(reader, 9) == [1, 1, 2, 1]
    client.publish("a/only/second", "8")
    assert readings(reader, 8) == []


def test_an_edited_filter_neither_repeats_nor_loses_under_one_client_id(serve, mosquitto):
    broker = mosquitto()
    client = broker.client()
    for filters, away in ((["a/#"], []), (["a/+", "old"], [1, 1]), (["+/t"], [1, 1, 2])):
        client.publish("a/t", *away)
        service = serve(input=link(broker.url, *filters, client_id="kf"), output=SHOWING, model=LEVEL)
        client.publish("old", *[7] * ("old" not in filters))
        client.publish("a/t", 2, 2, 3, 9)
        assert readings(service.reader(), 9) == [*away, 2, 2, 3]
        assert service.stop() == 0
        service.hang_up()


def test_copies_from_subscriptions_without_identifiers_and_from_a_break():
    copies = Copies({5})
    deliveries = [(b"1", 5), (b"1", 0), (b"1", 0), (b"1", 0), (b"1", 0), (b"1", 5), (b"2", 0), (b"2", 5)]
    assert [y for y, number in deliveries if not copies.by_overlap("t", y, {number})] == [b"1", b"1", b"2"]
    deliveries = [(1, False), (1, True), (2, True), (1, False)]
    assert [copies.by_resending("t", b"1", *each) for each in deliveries] == [False, True, False, False]


@pytest.mark.parametrize(
    ("protocol", "limit"), [("5", "message_size_limit"), ("3.1.1", "max_packet_size")], ids=["5", "3.1.1"]
)
def test_a_message_that_the_broker_will_not_take_is_dropped_and_counted(serve, mosquitto, protocol, limit):
    broker = mosquitto(general=f"{limit} 2000")
    service = serve(output=link(broker.url, protocol=protocol, gain_interval=1000), model=LEVEL)
    client, sender = broker.client("streamkf/estimate/#"), service.sender()
    for payload in (json.dumps([{"y": None}] * 100).encode(), ONE, ONE):
        sender.send_multipart([b"a", payload])
    assert [each["n"] for each in estimates(client, 2)] == [100, 101]
    assert (service.metric("output_dropped_total"), service.get("/health")[0]) == (1, 200)
    assert "It is lost, and was for 'streamkf/estimate/a'" in service.err


@PROTOCOLS
def test_a_broker_that_retains_nothing_and_takes_only_qos_0_gets_it_so(serve, mosquitto, protocol):
    broker = mosquitto("allow_anonymous true\nmax_qos 0", general="retain_available false")
    output = link(f"mqtt://127.0.0.1:{broker.guarded}", protocol=protocol, retain=True, gain_interval=1000)
    service, client = serve(output=output, model=LEVEL), broker.client("streamkf/estimate/#")
    sender = service.sender()
    for _ in range(30):
        sender.send_multipart([b"a", ONE])
    assert [each["n"] for each in estimates(client, 30)] == list(range(30))
    assert service.metric("output_dropped_total") == 0
    assert ("retains nothing" in service.err, "no QoS over 0" in service.err) == (True, True)


@PROTOCOLS
def test_a_huge_message_is_refused_without_being_held(serve, mosquitto, protocol):
    broker, limits = mosquitto(), "[limits]\nmessage_bytes = 1000\nframe_bytes = 2000"
    service = serve(limits, input=link(broker.url, "#", protocol=protocol, client_id="kf"), model=LEVEL)
    client, reader = broker.client(), service.reader()
    client.publish("a", "1")
    receive(reader, 1)
    before = service.memory()
    client.publish("a", b"1" * 40 * 2**20, b"1" * 2500, b"1" * 1500, "1")
    assert receive(reader, 1)[0]["n"] == 1
    assert service.memory() < before + 10
    assert [service.metric("refused_total", reason=f"{what}_bytes") for what in ("frame", "message")] == [2, 1]
    assert service.metric("disconnects_total") == 0


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
async def test_the_death_of_any_thread_stops_the_service_in_good_order(config):
    with ThreadDeaths() as deaths:
        service = Service(load_setup(config(STATE)))
        deaths.then(service.fail)
        threading.Thread(target=lambda: 1 / 0, name="doomed").start()
        assert await service.run()
    assert service.problem().startswith("the thread doomed died of ZeroDivisionError")


def test_unavailable_is_silence_before_and_after_a_restart(serve, mosquitto):
    broker = mosquitto()
    client, model = broker.client(), 'preset = "random-walk"\nsilence = 0.2'
    for first in ("21.5", "unavailable"):
        service = serve(STATE + REQUESTS, input=link(broker.url, "a"), output=ANY_PORT, model=model)
        client.publish("a", first)
        until(lambda service=service: client.publish("a", "unavailable") or service.metric("silent_streams"))
        client.publish("a", "unavailable")
        assert (service.ask("state", stream="a")["silent"], service.metric("refused_total")) == (True, 0)
        assert service.metric("events_total", kind="returned") == 0
        assert service.stop() == 0


def test_advice_names_the_keys_of_the_configuration(serve, mosquitto):
    broker = mosquitto()
    service = serve(input=link(broker.url, "#", columns=["v"], time="at"), output=ANY_PORT, model=LEVEL)
    client = broker.client()
    client.publish("a", '{"v": "E12"}', '{"v": 1, "at": "01/02/2024 10:00"}')
    client.publish("b", '{"v": 1, "at": 5e10}')
    until(lambda: service.metric("messages_total") == 3)
    assert [key for key in ("missing", "date_order", "time_unit") if f"the input's `{key}`" not in service.err] == []
    assert " --" not in service.err
