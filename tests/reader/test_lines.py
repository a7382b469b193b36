import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from streamkf import InputError
from streamkf.reader import LogReader, ReadOptions, lines


@pytest.mark.parametrize(("header", "row"), [("t,x\n", "0,{}\n"), ("t,x\r", "0,{}\r"), ("", '{{"x": {}}}\n')])
def test_a_slow_pipe_gives_each_row_as_it_comes(header, row):
    out, into = os.pipe()
    with ThreadPoolExecutor(1) as pool, open(out), open(into, "wb", buffering=0) as pipe:
        pipe.write((header + row.format(0)).encode())
        with pool.submit(LogReader, f"/dev/fd/{out}", ReadOptions(columns=("x",))).result(10) as log:
            blocks = iter(log)
            for value in range(3):
                assert pool.submit(next, blocks).result(10).y.tolist() == [[value]]
                pipe.write(row.format(value + 1).encode())


@pytest.mark.parametrize("row", ["x:{}\n", "14:05:06.1 -> x={}\n", "[14:05:06] {},7\n", '{{"x": {}}}\n'])
def test_a_devices_banner_does_not_settle_the_format_of_a_pipe(row):
    out, into = os.pipe()
    with ThreadPoolExecutor(1) as pool, open(out), open(into, "wb", buffering=0) as pipe:
        pipe.write(b"Starting\nSensor found\n")
        opening = pool.submit(LogReader, f"/dev/fd/{out}", ReadOptions())
        assert not wait([opening], 0.2).done
        pipe.write("".join(map(row.format, (1.5, 2.5, 3.5))).encode())
        with opening.result(10) as log:
            assert pool.submit(next, iter(log)).result(10).y[:, 0].tolist() == [1.5, 2.5, 3.5]


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK", 2**13)

    def peak(rows):
        (path := tmp_path / "log.csv").write_text("t,x\n" + "".join(f"{i:06},{i % 7}.5\n" for i in range(rows)))
        tracemalloc.start()
        with LogReader(path, ReadOptions(columns=("x",), time=("t",))) as log:
            assert sum(len(block.y) for block in log) == rows
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(40_000) < 1.2 * peak(4_000)


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr(lines, "LONGEST_LINE", 100)
    with pytest.raises(InputError, match=r"line 2: .* limit of 100"):
        read("x\n" + "1" * 200)


def test_a_missing_file_and_a_folder(tmp_path):
    for path, cause in ((tmp_path / "none.csv", "No such file"), (tmp_path, "Is a directory")):
        with pytest.raises(InputError, match=cause):
            LogReader(path, ReadOptions())
