"""The link's decoder: a receiver, a profile and the feedback rules."""

from functools import cache

from cbs.arrays import Samples
from cbs.links.base import Frame, Record
from cbs.links.fsk.feedback import FeedbackRules
from cbs.links.fsk.framing import Framing
from cbs.links.fsk.modulator import modulate
from cbs.links.fsk.plan import Plan, make_plan
from cbs.links.fsk.profiles import Profile
from cbs.links.fsk.receiver import Packet, Receiver


class FskDecoder:
    """Implements `cbs.links.base.Decoder`."""

    def __init__(
        self, plan: Plan, profile: Profile, rules: FeedbackRules, first_sample: int
    ) -> None:
        _compile()
        self._receiver = Receiver(plan)
        self._profile = profile
        self._rules = rules
        self._first_sample = first_sample

    def feed(self, samples: Samples) -> list[Record]:
        packets = self._receiver.feed(samples)
        return self._records(packets, self._receiver.complete_sample)

    def flush(self) -> list[Record]:
        return self._records(self._receiver.flush(), self._receiver.samples_fed)

    def _records(self, packets: list[Packet], complete_sample: int) -> list[Record]:
        records: list[Record] = []
        for packet in packets:
            message = self._profile.read(packet.payload)
            frame = Frame(
                self._first_sample + max(packet.start_sample, 0),
                self._first_sample + min(packet.end_sample, self._receiver.samples_fed),
                message.kind,
                {
                    **message.details,
                    "length": len(packet.payload),
                    "offset_hz": round(packet.offset_hz / 100) * 100,
                },
            )
            records += self._rules.advance(frame.end_sample)
            records.append(frame)
            records += self._rules.hear(frame, message)
        records += self._rules.advance(self._first_sample + complete_sample)
        return records


@cache
def _compile() -> None:
    """Receive one frame, so that no kernel is left to compile when samples are waiting."""
    framing, air = Framing(b"\xd3\x91"), (80_000.0, 10_000.0, 19_000.0)
    Receiver(make_plan(*air, framing)).feed(modulate(framing.pack(bytes(4)), *air))
