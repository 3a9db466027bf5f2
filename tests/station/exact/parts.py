"""Stand-ins for the exact tests, which put each rule of docs/safety.md on its very boundary.

Times are sums of powers of two, so that no rounding blurs a boundary. Each test takes a few
milliseconds, because `make mutants` runs them for every mutant.
"""

from dataclasses import replace

import numpy as np

from cbs.config.bounds import Pu, SafetyBounds
from cbs.config.station import SuSettings
from cbs.control.messages import Radio, Report
from cbs.feedback.events import Event, FeedbackBatch
from cbs.policy.budget import Budget
from cbs.station.machine import Station
from cbs.station.state import PersistentState, SavedReceiver

INSTANT_S = 2.0**-16
START_S = 100.0
LEASE_S = 2.0
GRANTED_S = 2.002
"""A lease on the station's clock, which allows for an agent's clock being 0.1% slow."""
PERIOD_S, AIRTIME_S = 1 / 16, 1 / 64
LAG_S, COMMAND_S, SETTLE_S, DELAY_S, REACTION_S = 1 / 16, 1 / 32, 1 / 128, 1 / 64, 1 / 8
BOUNDS = SafetyBounds(
    observe_only=False,
    pu=(Pu("pu", "", "", 0.75, 10, False),),
    protects="packets",
    protection=0.75,
    window=40,
    reserve=2,
    max_feedback_rate_hz=16.0,
    burst=1,
    feedback_delay_s=DELAY_S,
    reaction_s=REACTION_S,
    lease_s=LEASE_S,
    receiver_latency_s=1 / 128,
    max_lag_s=LAG_S,
    command_latency_s=COMMAND_S,
    settle_s=SETTLE_S,
    deaf_after_s=0.5,
    deaf_after_is_set=False,
    idle_hold_s=0.0,
    hold_off_s=1.5,
)
TWO = tuple(Pu(name, name, "", 0.75, 10, True) for name in ("r0", "r1"))
RADIO = Radio(max_power_dbm=20.0, dead_man=True)


def su(name, **values):
    return SuSettings(**{"name": name, "max_power_dbm": 20.0} | values)


def packet(end_s, outcome="ack", **fields):
    return Event(outcome, end_s - AIRTIME_S, end_s, **fields)


def powers(commands):
    return [(command.su, command.power_mw) for command in commands]


class Agent:
    """Makes an agent's reports. A field stays as it was last given."""

    def __init__(self, name, session="first", **fields):
        self.serial = 0
        self.fields = {"su": name, "session": session, "radio": RADIO, "power_mw": 0.0} | fields

    def report(self, **changes):
        self.serial += 1
        self.fields |= changes
        token = f"token {self.serial}"
        return Report(version=1, type="report", serial=self.serial, token=token, **self.fields)

    def obey(self, command, **changes):
        obeyed = {"epoch": command.epoch, "seq": command.seq, "power_mw": command.power_mw}
        return self.report(**obeyed | changes)


class FixedLearner:
    """Chooses `wish_mw` within the caps, and notes what it is told. Its budgets are real."""

    def __init__(self, bounds, wish_mw):
        self.budgets = [Budget(pu.protection, bounds.window, bounds.reserve) for pu in bounds.pu]
        self.budget, self.wish_mw = self.budgets[0], list(wish_mw)
        self.probing = False
        self.calls = []

    def __getattr__(self, name):
        def note(*arguments, **values):
            plain = [each.tolist() if isinstance(each, np.ndarray) else each for each in arguments]
            self.calls.append((name, *plain, *([values] if values else [])))

        return note

    def told(self, name):
        return [call[1:] for call in self.calls if call[0] == name]

    def ask(self, cap_mw, pinned_mw, absent):
        self.asked(cap_mw, pinned_mw, absent, [budget.reserve for budget in self.budgets])
        return np.minimum(np.resize(self.wish_mw, len(cap_mw)), cap_mw)

    def harm_probability(self, power_mw, receiver):
        return 0.0

    def state(self):
        return {}


def state_of(bounds=BOUNDS, names="ab", wish_mw=(4.0, 8.0)):
    saved = [SavedReceiver(pu.name, pu.address, pu.transmitter, 0) for pu in bounds.pu]
    return PersistentState(
        FixedLearner(bounds, wish_mw), list(names), saved, {"protected": {}}, 0.3
    )


class Scripted:
    """A station with the SUs a and b, which gets only the inputs that a test gives it."""

    def __init__(self, state=None, options=None, **bounds):
        self.bounds = replace(BOUNDS, **bounds)
        self.state = state or state_of(self.bounds)
        self.learner, self.now_s = self.state.learner, START_S
        self.agents = {name: Agent(name) for name in self.state.names}
        sus = [su(name) for name in self.agents]
        self.station = Station(self.bounds, sus, self.state, "epoch", START_S, **options or {})
        self.fleet, self.pu = self.station.fleet, self.station.receivers[0]
        self.records, self.unanswered = [], []

    @property
    def reason(self):
        return self.station.headline.reason

    def of_kind(self, kind):
        return [record.data for record in self.records if record.kind == kind]

    def tell(self, give, *arguments):
        """Call one of the station's inputs, and return the powers that it commands."""
        outputs = give(*arguments, self.now_s)
        self.records += outputs.records
        self.unanswered += outputs.commands
        return powers(outputs.commands)

    def report(self, name, **changes):
        return self.tell(self.station.on_report, self.agents[name].report(**changes))

    def answer(self, but=""):
        """Let the agents obey all that was sent to them, and all that follows from that."""
        while commands := [each for each in self.unanswered if each.su not in but]:
            self.unanswered.remove(command := commands[0])
            agent = self.agents[command.su]
            applied = {"power_mw": 0.0} if agent.fields.get("idle") else {}
            self.tell(self.station.on_report, agent.obey(command, **applied))

    def listen(self, *events, after_s=0.0):
        self.now_s += after_s
        return self.tell(self.station.on_feedback, FeedbackBatch(list(events), self.now_s))

    def hear(self, outcome="ack", count=1, after_s=PERIOD_S, **fields):
        """Let time pass, and hear packets that have just ended: by default, of every receiver."""
        addresses = [pu.address for pu in self.bounds.pu]
        each = [fields] if "receiver" in fields else [fields | {"receiver": a} for a in addresses]
        events = [packet(self.now_s + after_s, outcome, **fields) for fields in each]
        return self.listen(*[event for event in events for _ in range(count)], after_s=after_s)

    def wait(self, seconds, step_s=PERIOD_S, but=""):
        """Let time pass with no packet, while the agents report and obey."""
        for _ in range(round(seconds / step_s)):
            self.listen(after_s=step_s)
            for name in self.agents.keys() - set(but):
                self.report(name)
            self.answer(but)

    def joined(self):
        """Go on until the leases of an earlier station are over, and every agent is live."""
        self.wait(LEASE_S, step_s=LEASE_S / 2)
        self.listen(after_s=PERIOD_S)
        return self

    def transmitting(self):
        """Go on until both SUs have confirmed their powers, and those have been ACKed once."""
        self.joined()
        for _ in range(2):
            self.hear()
            self.answer()
        self.records.clear()
        self.learner.calls.clear()
        return self
