"""One receiver's part of the learner. All that is taught to it is recorded, for replay."""

from cbs.config.bounds import Pu
from cbs.station.outputs import Step
from cbs.station.records import GapData, ReturnData
from cbs.station.state import PersistentState
from cbs.station.sus.timeline import Powers


class Belief:
    """What is believed of the SUs' gains to the receiver at this index."""

    def __init__(self, state: PersistentState, index: int, pu: Pu, step: Step) -> None:
        self._state, self._index, self._pu, self._step = state, index, pu, step

    def harm(self, power_mw: Powers) -> float:
        """Return the probability that these powers destroy a packet."""
        return self._state.learner.harm_probability(self._state.in_order(power_mw), self._index)

    def learn(self, power_mw: Powers, ack: bool, count: int) -> None:
        """Learn from packets that were sent wholly under these powers."""
        self._step.record("learn", self._state.learn(power_mw, ack, self._index, count), self._pu)

    def learn_gap(self, power_mw: Powers, pause_chance: float) -> None:
        """Learn from a gap under these powers, which had this chance of coming by itself."""
        vector_mw = self._state.in_order(power_mw)
        self._state.learner.learn_gap(vector_mw, pause_chance, self._index)
        self._step.record("gap", GapData(power_mw=vector_mw, pause_chance=pause_chance), self._pu)

    def widen(self, spread_db: float) -> None:
        """Allow for the receiver having moved while it was away."""
        self._state.learner.widen(spread_db, self._index)
        self._step.record("return", ReturnData(spread_db=spread_db), self._pu)
