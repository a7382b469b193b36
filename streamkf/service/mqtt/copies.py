"""Tell a message from the further copies of it that a broker sends.

It sends one for each subscription that matches, and a lasting session still has those of earlier configurations, which
MQTT gives no way to list. After a break, it also sends again whatever it has had no acknowledgement for.
"""

import zlib
from collections import OrderedDict

TOPICS = 50_000  # whose latest message is remembered


def subscription_number(text: str) -> int:
    """Return the identifier of a filter's subscription, from 1 to 2^28 - 1. It is the same at every start."""
    return zlib.crc32(text.encode()) % (2**28 - 1) + 1


class Copies:
    """A sensor may well send one value twice, so it is never the contents alone that make a copy.

    >>> copies = Copies({1, 2})
    >>> [copies.by_overlap("t", b"21.5", {subscription}) for subscription in (1, 2, 2, 1)]
    [False, True, False, True]
    """

    def __init__(self, current: set[int]) -> None:
        self._current = current
        self._latest: OrderedDict[str, tuple[int, set[int]]] = OrderedDict()
        self._numbered: dict[int, int] = {}  # a message's number has 16 bits

    def by_overlap(self, topic: str, payload: bytes, subscriptions: set[int]) -> bool:
        """Return whether this is the topic's last message again, from subscriptions that have not yet brought it.

        Earlier configurations' subscriptions bring what came while the service was away. Once a current one has brought
        a message of the topic, they have nothing more to add.
        """
        last, brought = self._latest.get(topic, (None, set[int]()))
        if brought & self._current and not subscriptions & self._current:
            return True
        copy = last == hash(payload) and brought.isdisjoint(subscriptions)
        self._latest[topic] = hash(payload), brought | subscriptions if copy else subscriptions
        self._latest.move_to_end(topic)
        if len(self._latest) > TOPICS:
            self._latest.popitem(last=False)
        return copy

    def by_resending(self, topic: str, payload: bytes, number: int, resent: bool) -> bool:
        """Return whether this was taken before, and only its acknowledgement was lost."""
        before, self._numbered[number] = self._numbered.get(number), hash((topic, payload))
        return resent and before == self._numbered[number]
