"""The NR links: their decoders, and the bounds on their feedback."""

import math

from cbs.errors import InputError
from cbs.links.base import Decoder, Traffic, reserve_for
from cbs.links.nr.keys import PucchKeys

# The station's allowance for a command to take effect, at its defaults.
_COMMAND_DELAY_S = 0.075
# At a protection of 0.9, this leaves two thirds of the budget outside the reserve.
_WINDOW_PER_RESERVE = 30


class Pucch0Settings(PucchKeys):
    """One UE's PUCCH format 0 resource on an uplink carrier."""

    def decoder(self, sample_rate_hz: float, first_sample: int = 0, live: bool = False) -> Decoder:
        fft_size = self.fft_size(sample_rate_hz)
        from cbs.links.nr.decoder import Pucch0Decoder

        return Pucch0Decoder(self, fft_size, first_sample, live)

    def traffic(self) -> Traffic:
        if self.n_harq_bits == 0:
            raise InputError("link.n_harq_bits is 0, which gives no feedback; expected 1 or 2")
        slot_s = 0.01 / self.slots_per_frame
        rate_hz = self.n_harq_bits / slot_s
        # Data may end early in its slot, and the decoder looks a little past the PUCCH.
        delay_s = (self.longest_delay_slots + 1.25) * slot_s
        reserve = reserve_for(rate_hz, delay_s + _COMMAND_DELAY_S, self.n_harq_bits)
        return Traffic(
            max_feedback_rate_hz=rate_hz,
            feedback_delay_s=delay_s,
            window=100 * math.ceil(_WINDOW_PER_RESERVE * reserve / 100),
            deaf_after_s=0.1,
            burst=self.n_harq_bits,
        )
