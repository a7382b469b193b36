from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from streamkf.reader import LogReader, ReadOptions
from tests.offline.rig import follow_advice, invoke, no_files

TRIED = Counter()
MOST_TRIED = 16  # logs of one test function. Some spell one log in hundreds of ways
LARGEST_TRIED = 4000  # bytes. A larger log only repeats a small one's rows


def try_the_command(path, options):
    """Give a log to `streamkf filter` without its time, which has its advice followed. It may be refused."""
    given = {key: value if isinstance(value, tuple) else (value,) for key, value in options.items() if key != "time"}
    words = [f"--{key.replace('_', '-')}={value}" for key, values in given.items() for value in values]
    with no_files():
        result = invoke(["filter", str(path), *words, "--model=random-walk"])
    assert result.code in (0, 2)
    follow_advice(result.err, small=False)


@pytest.fixture
def read(tmp_path, request):
    """Read a whole log from text or bytes. Lists of columns are given as "a,b"."""

    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        for key in {"columns", "time", "inputs"} & options.keys():
            options[key] = tuple(options[key].split(","))
        if TRIED[request.function] < MOST_TRIED and path.stat().st_size < LARGEST_TRIED:
            TRIED[request.function] += 1
            try_the_command(path, options)
        notes = []
        with LogReader(path, ReadOptions(**options), notes.append) as log:
            blocks = list(log)
        if not blocks:
            return SimpleNamespace(y=[], lines=[])
        fields = {
            name: None if parts[0] is None else np.concatenate(parts).tolist()
            for name, parts in zip(blocks[0]._fields, zip(*blocks, strict=True), strict=True)
        }
        first = [row[0] for row in fields["y"]]
        return SimpleNamespace(**fields, x=first, columns=log.columns, unit=log.time_unit, notes=notes)

    return read
