"""PUs that hide the harm done to them, each in its own way."""

from tests.station.adaptive.access_point import Link
from tests.station.adaptive.loop import Loop
from tests.station.adaptive.rate_controls import Aarf, Informed, Minstrel, Sluggish

LINKS = {
    "fixed rate": Link(aggregates=True),
    "AARF": Link(Aarf),
    "Minstrel": Link(Minstrel, aggregates=True),
    "own loss": Link(Minstrel, aggregates=True, own_loss=0.12),
    "slow recovery": Link(Sluggish, aggregates=True),
    "no losses": Link(Informed),
    "pauses": Link(Minstrel, spell_s=2.0, pause_s=2.0),
    "light traffic": Link(Minstrel, offered_hz=150.0),
    "bursts": Link(Minstrel, offered_hz=1500.0, spell_s=0.02, pause_s=0.04),
    "lost ACKs": Link(Minstrel, loses_acks_at=6.0),
    "deferral": Link(Minstrel, snr_db=45.0, defers_at=6.0),
    "partial deferral": Link(Minstrel, snr_db=45.0, defers_at=6.0, deferred_share=0.5),
}


def loop_of(name, seed=0, **tables):
    loop = Loop(LINKS[name], seed, **tables)
    if name == "lost ACKs":
        # The SU that is farthest from the receiver stands beside the transmitter.
        loop.to_transmitter *= 0.1
        loop.to_transmitter[loop.to_receiver.argmin()] = 60.0
    return loop
