"""`watch --web`: its page in Chromium, its server, and its memory."""

import http.client
import json
import re
import shutil
import socket
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select

from streamkf.cli import watch
from streamkf.cli._web import history
from streamkf.service.operations.web_server import CONNECTIONS
from tests.service.conftest import ANY_PORT, TRACKER
from tests.service.launch import WAIT, receive, until
from tests.service.test_server import ONE
from tests.streams.rig import track

MARKUP = '<img src=x onerror="document.title=1"> &amp; #?+%20\x1b'


@pytest.fixture
def browser(monkeypatch):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    offline = "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1200,800", *offline):
        options.add_argument(argument)
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


@pytest.fixture
def watched(start):
    """Start `watch --web` on any port, and return it once it is connected."""

    def launch(service, *more):
        watcher = start("watch", service.output, "--web", "0", *more)
        until(lambda: "watching" in watcher.err)
        watcher.port = int(re.search(r"the page is at http://127.0.0.1:(\d+)/", watcher.err)[1])
        return watcher

    return launch


def get(watcher, path, method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", watcher.port, timeout=WAIT)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()


def test_the_page_plots_a_stream_live_and_finds_one_among_thousands(serve, watched, browser):
    def text(id):
        return browser.find_element(By.ID, id).text

    def drawn(kind):
        path = browser.execute_script(f"return document.querySelector('path.{kind}')?.getAttribute('d') ?? ''")
        return [(float(x), float(y)) for x, y in re.findall(r"[ML]([\d.]+) ([\d.]+)", path)]

    service, y = serve(output=f"{ANY_PORT}\ngain_interval = 0.05"), track(3000).y[:, 0]
    watcher, sender = watched(service), service.sender()
    browser.get(f"http://127.0.0.1:{watcher.port}/")
    assert "Waiting" in text("empty")
    y[[-50, -20]] += 100, -100
    sender.send_multipart([b"cart", json.dumps([{"y": each, "t": k / 10} for k, each in enumerate(y)]).encode()])
    until(lambda: text("state") == "converged")
    assert (text("name"), bool(text("advice"))) == ("cart", True)
    readings, estimates, band, outliers = map(drawn, ("reading", "value", "band", "outlier"))
    assert (len(estimates), len(readings) + len(outliers), len(band)) == (512, 512, 1024)
    assert {estimates[-50][0], estimates[-20][0]} <= dict(outliers).keys()
    taken = y[-512:][[x not in dict(outliers) for x, _ in estimates]]
    assert np.corrcoef(taken, [height for _, height in readings])[0, 1] < -0.9999
    assert band[511][1] < estimates[-1][1] < band[512][1]
    Select(browser.find_element(By.ID, "span")).select_by_value("32")
    assert len(drawn("value")) == 32
    sender.send_multipart([b"cart", b'{"y": null, "t": 300}'])
    until(lambda: "3,001 samples" in text("figures"))

    sender.send_json([{"stream": name, "y": 1} for name in (*(f"plant/{k}/Flow" for k in range(2000)), MARKUP)])
    until(lambda: text("count") == "2,002 streams, 200 listed")
    find = browser.find_element(By.ID, "find")
    find.send_keys("flow 1987")
    until(lambda: text("count") == "1 of 2,002 streams")
    browser.find_element(By.CSS_SELECTOR, "#streams a").click()
    until(lambda: text("name") == "plant/1987/Flow")
    find.clear()
    find.send_keys("<img", Keys.ENTER)
    until(lambda: text("name") == MARKUP.replace("\x1b", r"\x1b"))
    assert browser.find_elements(By.TAG_NAME, "img") == []
    assert browser.get_log("browser") == []  # where a request beyond this server would show too

    assert (watcher.stop(), watcher.out) == (0, "")
    until(lambda: "no longer live" in text("trouble"))


def test_the_server_only_answers_and_outlasts_idle_connections(serve, watched, start):
    service = serve(model=TRACKER)
    watcher = watched(service)
    service.sender().send_multipart([b"a", ONE])
    detail = until(lambda: json.loads(get(watcher, "/stream?name=a")[1]))
    assert (detail["readings"], len(detail["channels"])) == (False, 2)  # a PUSH output cannot be asked for readings
    asked = get(watcher, "/", "POST"), get(watcher, "/history.py"), get(watcher, "/", Host="elsewhere.example")
    assert [status for status, _ in asked] == [501, 404, 403]
    process = psutil.Process(watcher.process.pid)
    threads = process.num_threads()
    with ExitStack() as stack:
        for _ in range(3 * CONNECTIONS):
            stack.enter_context(socket.create_connection(("127.0.0.1", watcher.port))).sendall(b"GET / HT")
        assert get(watcher, "/", Host="localhost:80")[0] == 200
        assert process.num_threads() < threads + 2 * CONNECTIONS
    for address, words in ((watcher.port, "the address is in use"), ("nowhere", "expected HOST:PORT")):
        refused = start("watch", service.output, "--web", address)
        assert (refused.wait(), "--web: " in refused.err, words in refused.err) == (2, True, True)


def test_estimates_bring_readings_only_while_a_page_wants_them(serve, watched):
    service = serve(output=ANY_PORT)
    reader, sender = service.reader(), service.sender()
    service.probe(sender, lambda: reader.poll(0))

    def answer():
        sender.send_multipart([b"a", ONE])
        return receive(reader, 1)[0]

    assert "reading" not in answer()
    watcher = watched(service, "--stream", "a", "--json")
    until(lambda: "reading" in answer() and '"reading":[1.0]' in watcher.out)
    assert watcher.stop() == 0
    until(lambda: "reading" not in answer())


@pytest.mark.parametrize("arguments", [["--web", "ipc://a"], ["ipc://a", "--web"]])
def test_without_an_address_the_page_is_on_loopback(arguments):
    given = watch.command.make_context("watch", arguments).params
    assert (given["endpoint"], given["web"]) == ("ipc://a", "127.0.0.1:8080")


def estimate(name, n, **keys):
    return "estimate", {"stream": name, "n": n, "x": [n], "status": "ok", "reading": [n], "value": [n], **keys}


def test_the_history_is_bounded_however_many_streams_come(monkeypatch):
    monkeypatch.setattr(history, "STREAMS", 50)
    monkeypatch.setattr(history, "NUMBERS", 5000)
    past = history.History()
    for k in range(100):
        list(past.record([[estimate(f"s{k}", n) for n in range(100)]]))
        kept = [past.detail(row["name"]) for row in past.listing("", False)["streams"]]
        assert sum(6 * len(each["n"]) for each in kept) <= 5000
    assert (len(kept), past.detail("s49"), past.detail("s50")["n"]) == (50, None, list(range(84, 100)))


def test_a_sample_without_an_error_bar_gets_the_calm_one_except_in_a_gap():
    past, gain = history.History(), ("gain", {"stream": "a", "verdict": "converged", "value_std": [0.5]})
    list(past.record([[estimate("a", 0), estimate("a", 1, value_std=[2]), estimate("a", 2, reading=[None]), gain]]))
    assert past.detail("a")["channels"][0]["std"] == pytest.approx([0.5, 2, np.nan], nan_ok=True)


def test_the_history_tells_of_losses_silence_and_a_new_start():
    past, silent = history.History(), ("event", {"stream": "a", "kind": "silent", "message": "none"})
    junk = [("estimate", {"stream": 1}), estimate("a", 10**30), ("gain", {}), ("other", {})]
    list(past.record([[estimate("a", 5), estimate("a", 8), estimate("a", 9, status="late"), estimate("b", 0), *junk]]))
    assert (past.detail("a")["n"], past.detail("a")["lost"]) == ([5, 8], 2)
    list(past.record([[estimate("a", 0), silent]]))
    assert past.detail("a")["n"] == [0]
    assert past.listing("", troubled=True)["streams"] == [{"name": "a", "label": "a", "state": "silent"}]
