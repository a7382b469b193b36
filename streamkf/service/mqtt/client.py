"""Paho's client, with a bound on what it holds of one packet."""

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode

CHUNK = 2**16  # bytes that are read at once of a packet that is not kept
HEAD = 2 + 65_535 + 2  # the most bytes of a topic, with its length, and of a message's number


class BoundedClient(paho.Client):
    """Paho reads any message whole, and has no public way to stop that.

    Here a message of over `largest` bytes is read through and arrives empty, with `skipped` set to its size meanwhile.
    So it can be counted and acknowledged. MQTT 5 would let the broker leave it out, but then nobody is told.
    """

    largest = 2**28
    skipped = 0

    def _oversized(self) -> bool:
        packet = self._in_packet
        return packet["remaining_length"] > self.largest and packet["command"] & 0xF0 == paho.PUBLISH

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._oversized():
            del self._in_packet["packet"][HEAD:]
            bufsize = min(bufsize, CHUNK)
        return super()._sock_recv(bufsize)

    def _packet_handle(self) -> MQTTErrorCode:
        packet, self.skipped = self._in_packet, 0
        if self._oversized():
            numbered, no_properties = bool(packet["command"] & 0b110), b"\0" * (self.protocol == paho.MQTTv5)
            packet["packet"][2 + int.from_bytes(packet["packet"][:2]) + 2 * numbered :] = no_properties
            self.skipped, packet["remaining_length"] = packet["remaining_length"], len(packet["packet"])
        return super()._packet_handle()
