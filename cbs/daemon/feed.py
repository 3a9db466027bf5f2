"""The read-only feed for other programs: a PUB socket with a topic frame and a JSON frame."""

import time
from collections.abc import Mapping
from typing import Any

import zmq
from pydantic_core import to_json

from cbs.control.address import bind, new_socket
from cbs.control.messages import MAX_MESSAGE_BYTES
from cbs.feedback.events import FeedbackBatch
from cbs.feedback.json_lines.line import TOPIC, lines_of
from cbs.station.records import Record, heard_events
from cbs.station.status import Status


class Feed:
    """Publishes without ever blocking; a subscriber that is too slow sees gaps in `seq`."""

    def __init__(self, address: str) -> None:
        self._seq: dict[str, int] = {}
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = new_socket(self._context, zmq.PUB, address)
        self._socket.maxmsgsize = MAX_MESSAGE_BYTES
        try:
            bind(self._socket, address, "feed.bind")
        except BaseException:
            self.close()
            raise

    def publish_records(self, records: list[Record]) -> None:
        """Publish the changes of state, the commanded powers and the feedback among these."""
        for kind, _, data in records:
            if kind == "feedback" and heard_events(data) > 1:
                event = {key: value for key, value in data.items() if key != "count"}
                for _ in range(data["count"]):
                    self._publish(kind, event)
            elif kind in ("state", "feedback"):
                self._publish(kind, data)
            elif kind == "commands":
                self._publish("powers", {"power_mw": {su: p for su, _, p in data["sent"]}})

    def publish_batch(self, batch: FeedbackBatch) -> None:
        """Publish what the source heard, as the lines that another station's `json` driver takes."""
        for line in lines_of(batch, time.monotonic(), time.time()):
            self._publish(TOPIC, line)

    def publish_status(self, status: Status) -> None:
        """Publish a snapshot, from which a late subscriber learns the state."""
        self._publish("status", status.model_dump())

    def _publish(self, topic: str, data: Mapping[str, Any]) -> None:
        seq = self._seq[topic] = self._seq.get(topic, 0) + 1
        message = {"version": 1, "seq": seq, "time_s": time.time(), **data}
        self._socket.send_multipart([topic.encode(), to_json(message)], zmq.DONTWAIT)

    def close(self) -> None:
        """Stop publishing."""
        self._context.destroy(linger=50)
