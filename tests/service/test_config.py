import re
import sys

import pytest
from click.testing import CliRunner

from streamkf.cli import main
from streamkf.service.settings.config import load_setup
from streamkf.service.settings.endpoints import is_local

BROKER = 'socket = "mqtt"\nconnect = "mqtt://localhost"\n'
MQTT = f'{BROKER}subscribe = ["a/#"]\n'


def check(path):
    return CliRunner().invoke(main, ["check", str(path)])


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"more": "[stat]"}, "`stat`"),
        ({"more": "[state]"}, "`path`.*`state`"),
        ({"more": '[state]\npath = "no/a.db"'}, "folder does not exist"),
        ({"more": '[state]\npath = "a.db"\ninterval = nan'}, "state.interval"),
        ({"more": "[limits]\nstreams = 0"}, "limits.streams"),
        ({"more": "[limits]\nframe_bytes = 10"}, "frame_bytes must be at least"),
        ({"more": "[limits]\nmodel_size = 1"}, "limits.model_size = 1"),
        ({"more": "[limits]\nname_length = 3"}, r"input\[0\].stream"),
        ({"more": '[security]\nkey = "none"\nclients = "."'}, "security.key: cannot read"),
        ({"more": "oops"}, r"line 11, column 5\)$"),
        ({"more": "[limits]\nstreams =\u00a05"}, "line 12.*not ASCII, but NO-BREAK SPACE"),
        ({"model": "preset = “random-walk”"}, "not ASCII, but LEFT DOUBLE QUOTATION MARK"),
        ({"input": 'bnd = "tcp://127.0.0.1:1"'}, r"`bnd`.*input\[0\]"),
        ({"input": ""}, "`bind` and `connect`"),
        ({"input": 'bind = "127.0.0.1:5555"'}, r"input\[0\].bind: an endpoint must be"),
        ({"input": 'bind = "tcp://127.0.0.1:99999"'}, r"input\[0\].bind"),
        ({"input": 'connect = "tcp://*:5555"'}, r"input\[0\].connect"),
        ({"input": 'bind = "tcp://*:5555"'}, "plaintext = true"),
        ({"input": 'bind = "ipc://a"\nsocket = "push"'}, r"input\[0\].socket"),
        ({"input": 'bind = "ipc://a"\nformat = "xml"'}, r"input\[0\].format.*'f32', 'f64', 'json', 'msgpack'"),
        ({"model": 'preset = "constant_velocity"'}, "preset.*It can be .*'constant-velocity'"),
        ({"model": "a = [[1.0]]"}, "`a`.*Did you mean `A`"),
        ({"model": "A = [[1.0]]\nH = [1.0]"}, r"H\[0\].*a list of rows"),
        ({"more": "[[state]]"}, r"one table, headed \[state\]"),
        ({"more": '[state]\npath = "a.db"\nevery = 1'}, "`every`.*The keys are path, interval, idle"),
        ({"more": '[state]\npath = "."'}, "it is a folder"),
        ({"input": 'bind = "ipc://a"\nsubscribe = ["a"]'}, "`subscribe` needs"),
        ({"input": 'bind = "ipc://a"', "output": 'bind = "ipc://a"'}, "output.bind.*earlier socket"),
        ({"output": 'bind = "tcp://0.0.0.0:5556"'}, "output.bind.*open to other machines"),
        ({"more": '[requests]\nbind = "tcp://*:5557"'}, "requests.bind.*open to other machines"),
        ({"model": 'preset = "random-walk"\nsilence = -1'}, r"model\[0\].silence"),
        ({"input": 'connect = "mqtt://localhost"'}, 'needs socket = "mqtt"'),
        ({"input": 'bind = "ipc://a"\ncolumns = ["a"]'}, '`columns` needs socket = "mqtt"'),
        ({"input": 'socket = "mqtt"\nconnect = "mqtt://localhost"'}, "needs `subscribe`"),
        ({"input": MQTT.replace("a/#", "a/#/b")}, "not a topic filter"),
        ({"input": MQTT.replace("connect", "bind")}, "as `connect`"),
        ({"input": MQTT.replace("mqtt://", "tcp://")}, "must be mqtt://"),
        ({"input": MQTT.replace("//", "//me:secret@")}, "^(?!.*secret).*`password_file`"),
        ({"input": f'{MQTT}password_file = "p"'}, "needs `username`"),
        ({"input": f'{MQTT}username = "u"\npassword_file = "p"'}, r"input\[0\]: cannot read"),
        ({"input": f'{MQTT}username = "u"\npassword_file = "streamkf.toml"'}, "on one line"),
        ({"input": f'{MQTT}username = "u"\npassword_file = "p"'.replace("localhost", "a.invalid")}, "in the clear"),
        ({"input": f'{MQTT}ca_file = "ca"'}, "need TLS"),
        ({"input": f'{MQTT}ca_file = "streamkf.toml"'.replace("mqtt:", "mqtts:")}, "no PEM certificate"),
        ({"input": f'{MQTT}format = "f32"\ntime = "t"'}, '`time` needs format = "json"'),
        ({"input": f'{MQTT}client_id = "k"', "output": f'{BROKER}client_id = "k"'}, "drop each in turn"),
        ({"input": MQTT.replace("a/", "streamkf/gain/"), "output": BROKER}, "own output"),
        ({"output": f'{BROKER}prefix = "a/#"'}, "`prefix` must be"),
        ({"model": "A = [[1.0]]"}, r"model\[0\].*`H` is missing"),
        ({"model": "A = [[1, 1], [0, 1]]\nH = [[0, 1]]"}, "not detectable"),
        ({"model": "A = [[1, 1], [0, 1]]\nH = [[1]]"}, "H must have shape"),
        ({"model": 'preset = "random-walk"\ndims = 1000000'}, "limits.model_size"),
        ({"model": 'preset = "random-walk"\ndt = 0'}, "dt must be"),
        ({"model": 'preset = "random-walk"\ngain = [[5.0]]'}, r"model\[0\].*gain"),
        ({"model": 'preset = "random-walk"\nlearner = {optimiser = "adam"}'}, "optimiser"),
    ],
)
def test_a_bad_configuration_is_refused_with_its_key(config, parts, words):
    result = check(config(**parts))
    assert result.exit_code == 2
    assert re.search(words, result.stderr), result.stderr


def test_check_describes_a_good_one_and_writes_nothing(config, tmp_path):
    path = config('[state]\npath = "a.db"', input='bind = "tcp://*:5555"\nplaintext = true')
    result = check(path)
    assert result.exit_code == 0
    assert "input[0]: PULL binds tcp://*:5555, json, plain text" in result.stdout
    assert "n = 2 (position, velocity), m = 1" in result.stdout
    assert list(tmp_path.iterdir()) == [path]
    assert load_setup(path).store == tmp_path / "a.db"


def test_mqtt_without_its_extra_says_what_to_install(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "paho", None)
    assert "pip install '.[mqtt]'" in check(config(input=MQTT)).stderr
    assert check(config()).exit_code == 0


def test_the_plain_learner_is_a_table(config):
    model = 'preset = "random-walk"\nlearner = {optimizer = "adam", rate = 0.02}'
    learner = load_setup(config(model=model)).rules[0].start().options.learner
    assert (learner.optimizer, learner.rate) == ("adam", 0.02)


def test_only_loopback_and_ipc_are_local():
    hosts = "127.0.0.1", "127.9.9.9", "localhost", "[::1]", "*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.example"
    assert [is_local(f"tcp://{host}:1") for host in hosts] == [True] * 4 + [False] * 5
    assert is_local("ipc://a")


def test_single_brackets_are_explained(config):
    path = config()
    path.write_text(path.read_text().replace("[[input]]", "[input]"))
    assert "each headed [[input]]" in check(path).stderr
