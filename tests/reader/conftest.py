from types import SimpleNamespace

import numpy as np
import pytest

from streamkf.reader import LogReader, ReadOptions


@pytest.fixture
def read(tmp_path):
    """Read a whole log from text or bytes. Lists of columns are given as "a,b"."""

    def read(content, **options):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        for key in {"columns", "time", "inputs"} & options.keys():
            options[key] = tuple(options[key].split(","))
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
