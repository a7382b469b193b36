"""A progress bar on standard error that appears only on a terminal, and only once the work has proved long."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 0.5  # seconds


@contextmanager
def progress(size: int | None, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Give a function to call with the bytes and the rows done. Without a `size`, the bar only counts."""
    if not (shown and sys.stderr.isatty()):
        yield lambda position, rows: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TimeRemainingColumn

    columns = SpinnerColumn(), BarColumn(), TaskProgressColumn(), "{task.fields[rows]:,} rows", TimeRemainingColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, due = bar.add_task("", total=size, rows=0), time.monotonic() + DELAY

    def advance(position: int, rows: int) -> None:
        bar.update(task, completed=position, rows=rows)
        if time.monotonic() > due:
            bar.start()

    timer = threading.Timer(DELAY, bar.start)  # the first rows may be long in coming, as under a wide model
    timer.start()
    try:
        yield advance
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
