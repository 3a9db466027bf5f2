"""How far to stay below a learned constraint that no longer changes."""

_DOWN_DB = 0.5
_REACH_DB = 6.0
"""Events at one power vector move the level no further than this from that vector's own load."""
_FLOOR_DB = -60.0
_SHARE_OF_BUDGET = 0.6
"""The share of the budget aimed at. The rest absorbs chance, which would otherwise cost silence."""


class LoadStaircase:
    """A staircase on the load: down at each NACK, and slowly back up to the constraint.

    A limit is the point of 50% loss, and the belief may be wrong, so the constraint by itself
    would spend the budget and then wait in silence, over and over.
    """

    def __init__(self, protection: float) -> None:
        nack_share = _SHARE_OF_BUDGET * (1 - protection)
        self._up_db = _DOWN_DB * nack_share / (1 - nack_share)
        self.level_db = 0.0

    def learn(self, load_db: float, nack: bool) -> None:
        """Take one event that was heard under this estimated load."""
        if nack:
            lower_db = max(min(self.level_db, load_db) - _DOWN_DB, load_db - _REACH_DB, _FLOOR_DB)
            self.level_db = min(self.level_db, lower_db)
        else:
            higher_db = min(self.level_db + self._up_db, load_db + _REACH_DB, 0.0)
            self.level_db = max(self.level_db, higher_db)

    def idle(self) -> None:
        """Step up because the level is below what any radio can send, which no ACK could undo."""
        self.level_db = min(self.level_db + self._up_db, 0.0)
