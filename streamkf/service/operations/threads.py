"""Notice any thread that dies. Python would print its error, and go on without it."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self


class ThreadDeaths:
    """Listens while its `with` block lasts, inside a running event loop."""

    def __init__(self) -> None:
        self._first: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def then(self, callback: Callable[[str], None]) -> None:
        """Have the event loop tell of the first death, even if it has happened already."""
        self._first.add_done_callback(lambda first: callback(first.result()))

    def _hook(self, death: threading.ExceptHookArgs) -> None:
        self._usual(death)
        with suppress(RuntimeError):  # the loop has closed
            cause = f"the thread {death.thread and death.thread.name} died of {death.exc_value!r}"
            self._first.get_loop().call_soon_threadsafe(self._note, cause)

    def _note(self, cause: str) -> None:
        if not self._first.done():
            self._first.set_result(cause)

    def __enter__(self) -> Self:
        self._usual, threading.excepthook = threading.excepthook, self._hook
        return self

    def __exit__(self, *exception: object) -> None:
        threading.excepthook = self._usual
