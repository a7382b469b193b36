"""The live table of `watch`."""

import heapq
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamkf.cli._terminal import numbers
from streamkf.cli._watching import Losses, Message, Troubles
from streamkf.support.text import printable

REDRAW = 0.25  # seconds
RATE_SPAN = 2.0  # the least seconds over which a rate is measured
EVENTS = 5  # the latest are shown
CHROME = EVENTS + 6  # lines of the screen that are not streams
COLOURS = {
    **dict.fromkeys(("ok", "converged"), "green"),
    **dict.fromkeys(("partial", "missing", "late", "learning"), "yellow"),
    **dict.fromkeys(("outlier", "model does not fit"), "red"),
}


@dataclass
class _Row:
    estimate: dict[str, Any] = field(default_factory=dict)
    gain: dict[str, Any] = field(default_factory=dict)
    recent: int = 0
    rate: float | None = None


class Dashboard:
    """Each stream's latest estimate and verdict, and the latest events."""

    def __init__(self, endpoint: str, console: Console) -> None:
        self._endpoint, self._console, self._losses = endpoint, console, Losses()
        self._rows: dict[str, _Row] = {}
        self._events: deque[tuple[str, str]] = deque(maxlen=EVENTS)
        self._estimates = self._lost = 0
        self._troubles = Troubles()
        self._rated = time.monotonic()

    def follow(self, bursts: Iterable[list[Message]], count: float) -> None:
        """Draw until the bursts end, or `count` estimates have come."""
        drawn = 0.0
        with Live(console=self._console, auto_refresh=False) as live:
            try:
                for burst in bursts:
                    for kind, message in burst:
                        self._note(kind, message)
                    if self._estimates >= count:
                        return
                    if (now := time.monotonic()) - drawn > REDRAW:
                        self._measure_rates(drawn := now)
                        live.update(self._render(), refresh=True)
            finally:
                live.update(self._render())

    def _note(self, kind: str, message: dict[str, Any]) -> None:
        name = str(message.get("stream") or "")
        if kind == "event":
            text = ": ".join(filter(None, (name, "refused" * ("reason" in message), str(message.get("message")))))
            if self._events and self._events[-1][1] == text:
                self._events.pop()
            self._events.append((time.strftime("%H:%M:%S"), text))
            return
        row = self._rows.get(name) or self._rows.setdefault(name, _Row())
        if kind == "gain":
            row.gain = message
            if advice := self._troubles.news(message):
                self._events.append((time.strftime("%H:%M:%S"), advice))
        elif kind == "estimate":
            row.estimate = message
            row.recent += 1
            self._estimates += 1
            self._lost += self._losses.before(message)

    def _measure_rates(self, now: float) -> None:
        if (span := now - self._rated) >= RATE_SPAN:
            self._rated = now
            for row in self._rows.values():
                row.rate, row.recent = row.recent / span, 0

    def _render(self) -> Group:
        shown = heapq.nsmallest(max(self._console.height - CHROME, 1), self._rows)
        streams = f"{len(self._rows):,} stream{'s' * (len(self._rows) != 1)}"
        if len(shown) < len(self._rows):
            streams += f" ({len(shown)} shown)"
        title = f"{self._endpoint}   {streams}   {self._estimates:,} estimates   {self._lost:,} lost"
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, expand=True)
        table.add_column("stream", no_wrap=True, max_width=max(self._console.width // 4, 8))
        for heading in ("n", "per s", "status", "verdict", "NIS"):
            table.add_column(heading, no_wrap=True, justify="left" if heading in ("status", "verdict") else "right")
        table.add_column("x", no_wrap=True, ratio=1)
        for name in shown:
            row = self._rows[name]
            table.add_row(
                Text(printable(name)),
                Text(numbers(row.estimate.get("n"), 15)),
                Text("-" if row.rate is None else f"{row.rate:,.{int(row.rate < 10)}f}"),
                _coloured(row.estimate.get("status")),
                _coloured(row.gain.get("verdict")),
                Text(numbers(row.gain.get("nis"), 3)),
                Text(numbers(_known(row.estimate))),
            )
        events = [Text(printable(" ".join(event)), "dim", no_wrap=True, overflow="ellipsis") for event in self._events]
        return Group(Text(title, "bold"), table, Text("" if shown else "waiting for estimates"), *events)


def _known(estimate: dict[str, Any]) -> object:
    x, known = estimate.get("x"), estimate.get("known")
    listed = isinstance(x, list) and isinstance(known, list)
    return [value if seen else None for value, seen in zip(x or (), known or (), strict=False)] if listed else x


def _coloured(word: object) -> Text:
    return Text(printable(str(word or "-")), COLOURS.get(str(word), ""))
