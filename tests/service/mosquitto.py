"""A real mosquitto on loopback, and a client of it."""

import getpass
import json
import os
import queue
import shutil
import socket
import subprocess
from itertools import takewhile

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from tests.service.launch import WAIT, free_port, until

PROGRAM = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


def link(url, *topics, **keys):
    """Return the keys of an input or of the output, as TOML."""
    keys = {"socket": "mqtt", "connect": url, **({"subscribe": topics} if topics else {}), **keys}
    return "\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())


class Mosquitto:
    """`port` is open to all. `settings` are those of a second listener, on `guarded`."""

    def __init__(self, folder, settings="allow_anonymous true", general=""):
        self.port, self.guarded, self._clients = free_port(), free_port(), []
        self.url, self._config, self._log = (
            f"mqtt://127.0.0.1:{self.port}",
            folder / "broker.conf",
            folder / "broker.log",
        )
        self._config.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nmax_queued_messages 100000\n{general}\n"
            "set_tcp_nodelay true\n"
            f"persistence true\npersistence_location {folder}/\nlog_type all\n"
            f"listener {self.guarded} 127.0.0.1\n{settings}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )
        self.start()

    @property
    def log(self):
        return self._log.read_text()

    def start(self):
        with open(self._log, "w") as log:
            self.process = subprocess.Popen([PROGRAM, "-c", self._config], stdout=log, stderr=log)

        def listening():
            assert self.process.poll() is None, self.log
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        until(listening)

    def stop(self):
        for client in self._clients:
            client.close()
        self._clients.clear()
        self.process.terminate()
        self.process.wait(WAIT)

    def retained(self):
        """Return all that the broker retains, by topic."""
        client = self.client("#")
        client.publish("end", "end")
        messages = takewhile(lambda message: message.topic != "end", iter(client.next, None))
        return {message.topic: message.payload.decode() for message in messages if message.retain}

    def client(self, *topics, name="", qos=1):
        """Return a client, once it has subscribed. With a name, the broker keeps its messages while it is away."""
        self._clients.append(Client(self.port, topics, name, qos))
        return self._clients[-1]


class Client:
    def __init__(self, port, topics, name, qos):
        self._inbox, ready = queue.Queue(), queue.Queue()
        self._paho = paho.Client(CallbackAPIVersion.VERSION2, name, clean_session=not name)
        self._paho.on_message = lambda client, data, message: self._inbox.put(message)
        self._paho.on_socket_open = lambda client, data, sock: sock.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
        self._paho.on_subscribe = lambda *_: ready.put(True)
        self._paho.connect("127.0.0.1", port)
        self._paho.subscribe([(topic, qos) for topic in topics or ["nothing"]])
        self._paho.loop_start()
        ready.get(timeout=WAIT)

    def publish(self, topic, *payloads, retain=False):
        """Return once the broker has them all."""
        for sent in [self._paho.publish(topic, payload, qos=1, retain=retain) for payload in payloads]:
            sent.wait_for_publish(WAIT)

    def next(self):
        return self._inbox.get(timeout=WAIT)

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()
