"""The latest snapshot and a few minutes before it, each serialised once for all who ask."""

import secrets
from collections import deque
from functools import cached_property

from pydantic_core import to_json

from cbs.station.reasons import REASONS
from cbs.station.status import Status
from cbs.web.metrics import exposition

HISTORY_S = 300.0
STALE_AFTER_S = 3.0
_LEAST_SPACING_S = 0.2
_SPACING_S_PER_SU = 1 / 128
"""With many SUs the history is sparser, so that it stays near a megabyte."""


class Snapshot:
    """A status, and when it came on the monotonic clock."""

    def __init__(self, status: Status, came_s: float) -> None:
        self.status = status
        self.came_s = came_s

    @cached_property
    def json(self) -> bytes:
        """The status, as `cbs status --json` prints it."""
        return self.status.model_dump_json().encode()

    @cached_property
    def metrics(self) -> bytes:
        """The status, for Prometheus."""
        return exposition(self.status)


class Live:
    """What the routes answer with. It is told the time."""

    def __init__(self) -> None:
        self.latest: Snapshot | None = None
        self._epoch = secrets.token_hex(4)
        self._points: deque[tuple[float, bytes]] = deque()
        self._count = 0

    def take(self, snapshot: Snapshot) -> None:
        """Take the next snapshot."""
        self.latest, now_s = snapshot, snapshot.came_s
        spacing_s = max(_LEAST_SPACING_S, _SPACING_S_PER_SU * len(snapshot.status.sus))
        if self._points and now_s - self._points[-1][0] < spacing_s:
            return
        self._points.append((now_s, _point(snapshot.status, now_s)))
        self._count += 1
        while self._points[0][0] < now_s - HISTORY_S:
            self._points.popleft()

    def fresh(self, now_s: float) -> Snapshot | None:
        """Return the latest snapshot, unless they have stopped coming."""
        latest = self.latest
        return latest if latest and now_s - latest.came_s <= STALE_AFTER_S else None

    def health(self, now_s: float) -> tuple[bool, bytes]:
        """Return whether all is well, and the same with its reason as JSON."""
        if snapshot := self.fresh(now_s):
            status = snapshot.status
            healthy, reason, text = status.healthy, status.reason, status.reason_text
            if not healthy and reason is None:
                # An observer goes on listening when its journal fails, and so gives no reason.
                reason, text = "journal", REASONS["journal"].text
        elif self.latest:
            healthy, reason, text = False, "stale", "the station's loop has stopped reporting"
        else:
            healthy, reason, text = False, "starting", "the station has not reported yet"
        return healthy, to_json({"healthy": healthy, "reason": reason, "reason_text": text})

    def update(self, cursor: str, now_s: float) -> bytes:
        """Return JSON for the page: the status, and the points since the answer that gave `cursor`."""
        epoch, _, seen = cursor.partition("-")
        follows = epoch == self._epoch and seen.isdecimal() and len(seen) < 20
        new = max(0, self._count - int(seen)) if follows else self._count
        points = [point for _, point in self._points][-new:] if new else []
        head = {
            "cursor": f"{self._epoch}-{self._count}",
            "follows": follows,
            "history_s": HISTORY_S,
            "stale_after_s": STALE_AFTER_S,
            "age_s": now_s - self.latest.came_s if self.latest else None,
        }
        return b'%b,"health":%b,"status":%b,"points":[%b]}' % (
            to_json(head)[:-1],
            self.health(now_s)[1],
            self.latest.json if self.latest else b"null",
            b",".join(points),
        )


def _point(status: Status, now_s: float) -> bytes:
    feedback = status.feedback
    point = {
        "time_s": round(now_s, 3),
        "reason": status.reason,
        "healthy": status.healthy,
        "activities": sorted({each.activity for each in status.receivers}),
        "spent": status.budget.spent,
        "acks": feedback.acks,
        "nacks": feedback.nacks,
        "sus": [
            [
                su.name,
                *(
                    None if value is None else round(value, 2)
                    for value in (
                        su.power_dbm,
                        su.limit_dbm,
                        su.limit_low_dbm,
                        su.limit_high_dbm,
                        su.lease_left_s,
                    )
                ),
            ]
            for su in status.sus
        ],
    }
    return to_json(point, inf_nan_mode="null")
