"""The folders' imports run one way, and what was released is still found where it was."""

import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
SERVICE = HERE.parents[1] / "streamkf" / "service"
ORDER = "failures settings interfaces sockets mqtt state operations server main clients".split()  # noqa: SIM905


def test_each_part_imports_only_those_before_it():
    for path in set(SERVICE.rglob("*.py")) - {SERVICE / "__init__.py"}:
        own = path.relative_to(SERVICE).parts[0].removesuffix(".py")
        imported = re.findall(r"from streamkf\.service(?:\.| import )(\w+)", path.read_text(encoding="utf-8"))
        assert set(imported) <= set(ORDER[: ORDER.index(own) + 1]), path


def test_every_released_name_has_its_old_path():
    for module, *names in map(str.split, (HERE / "released_3fd9edf.txt").read_text().splitlines()):
        assert [name for name in names if not hasattr(import_module(module), name)] == [], module


def test_an_old_path_gives_the_same_module_and_imports_no_other():
    code = (
        "import sys; from streamkf.service import keys; import streamkf.service.settings.keys as new;"
        "assert keys is new and keys.__spec__.name == new.__name__ and 'numpy' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=HERE.parents[1]).returncode == 0


def test_old_pickles_open():
    input, output, route, receipt, row, broker, estimate = pickle.loads((HERE / "released_3fd9edf.pickle").read_bytes())
    assert (input.bind, input.stream, output.bind, route.endpoint) == ("ipc://a", "default", "ipc://b", "ipc://a")
    assert (receipt.taken, row.filter, broker.port, estimate.x) == (2, b"f", 1883, [1.0])
