"""The primary user's packets, in the `generic` FSK framing, as blocks that handle bits."""

import json
import time
from collections import deque

import numpy as np
from gnuradio import digital, gr

BIT_RATE = 10_000
SLOT_BITS = 400
"""One packet and its reply: 25 a second."""
SYNC_WORD = bytes.fromhex("d391d391")
DATA, ACK, NACK = range(3)

_DATA_BYTES = 6
_BODY_BITS = 8 * (1 + _DATA_BYTES + 2)
DATA_BITS = 64 + _BODY_BITS
_TURNAROUND_BITS = 20
_TAIL_BITS = 5
"""A transmitter stays on until the last bit has left its Gaussian filter."""
CHUNK_BITS = 100
"""How much air time is made at once."""

_crc = digital.crc(16, 0x8005, 0xFFFF, 0, False, False)


def _whiten(data):
    """XOR with a CC1101's PN9 sequence, each byte of which is filled from its lowest bit."""
    pn9 = [1] * 9
    while len(pn9) < 8 * len(data):
        pn9.append(pn9[-9] ^ pn9[-4])
    return bytes(np.frombuffer(data, np.uint8) ^ np.packbits(pn9, bitorder="little")[: len(data)])


def _frame_bits(payload):
    checked = bytes([len(payload), *payload])
    body = _whiten(checked + _crc.compute(list(checked)).to_bytes(2, "big"))
    return np.unpackbits(np.frombuffer(b"\xaa" * 4 + SYNC_WORD + body, np.uint8))


class Traffic(gr.sync_block):
    """The flowgraph's clock. Outputs: the PU's bits, its on/off key, and each SU's symbols.

    A Throttle block would let samples wait in buffers, long after their power was decided.
    """

    def __init__(self, users, paced=True):
        outputs = [np.uint8, np.complex64] + [np.complex64] * users
        gr.sync_block.__init__(self, "Traffic", in_sig=None, out_sig=outputs)
        self.set_output_multiple(CHUNK_BITS)
        self._paced = paced
        self._began_s = None
        self._rng = np.random.default_rng(0)

    def work(self, input_items, output_items):
        slot, at = divmod(self.nitems_written(0), SLOT_BITS)
        if at == 0:
            frame = _frame_bits(bytes([DATA, slot % 256]) + self._rng.bytes(_DATA_BYTES - 2))
            self._bits = np.pad(frame, (0, SLOT_BITS - len(frame)))
        if self._paced:
            self._began_s = self._began_s or time.monotonic()
            time.sleep(max(0, self._began_s + self.nitems_written(0) / BIT_RATE - time.monotonic()))
        bits, key, *users = (items[:CHUNK_BITS] for items in output_items)
        bits[:] = self._bits[at : at + CHUNK_BITS]
        key[:] = np.arange(at, at + CHUNK_BITS) < DATA_BITS + _TAIL_BITS
        for symbols in users:
            symbols[:] = self._rng.normal(0, 0.5**0.5, 2 * CHUNK_BITS).view(complex)
        return CHUNK_BITS


class Responder(gr.sync_block):
    """The PU's receiver, after Correlate Access Code. Outputs: its reply's bits and on/off key.

    It answers by the CRC alone, and says nothing if it missed the sync word.
    """

    def __init__(self):
        gr.sync_block.__init__(self, "Responder", [np.uint8], [np.uint8, np.complex64])
        self.set_max_noutput_items(CHUNK_BITS)
        self.delivered_slots = deque(maxlen=1000)
        self._body = None
        self._reply = deque()

    def work(self, input_items, output_items):
        bits, key = output_items
        for i, item in enumerate(input_items[0].tolist()):
            bits[i], key[i] = self._reply.popleft() if self._reply else (0, 0)
            if self._body is None and item & 2:
                self._body = []
            if self._body is not None:
                self._body.append(item & 1)
                if len(self._body) == _BODY_BITS:
                    self._answer((self.nitems_read(0) + i) // SLOT_BITS)
        return len(bits)

    def _answer(self, slot):
        intact = _crc.compute(list(_whiten(bytes(np.packbits(self._body))))) == 0
        if intact:
            self.delivered_slots.append(slot)
        reply = _frame_bits(bytes([ACK if intact else NACK, slot % 256]))
        self._reply.extend([(0, 0)] * _TURNAROUND_BITS)
        self._reply.extend((bit, 1) for bit in [*reply, *[0] * _TAIL_BITS])
        self._body = None


class Log(gr.sync_block):
    """Prints the truth about each packet, which the station never sees, as a JSON line.

    Inputs: the reply, which makes it wait for the Responder, then each SU's signal.
    """

    def __init__(self, responder, samples_per_bit, full_scale_mw):
        gr.sync_block.__init__(self, "Log", [np.complex64] * (1 + len(full_scale_mw)), None)
        self._responder = responder
        self._slot_samples = SLOT_BITS * samples_per_bit
        self._data_samples = (DATA_BITS + _TAIL_BITS) * samples_per_bit
        self._full_scale_mw = full_scale_mw
        self.set_output_multiple(self._slot_samples)

    def work(self, input_items, output_items):
        slot = self.nitems_read(0) // self._slot_samples
        power_mw = [
            scale_mw * float(np.mean(np.abs(signal[: self._data_samples]) ** 2))
            for scale_mw, signal in zip(self._full_scale_mw, input_items[1:], strict=True)
        ]
        delivered = slot in self._responder.delivered_slots.copy()
        print(
            json.dumps({"packet": slot, "delivered": delivered, "power_mw": power_mw}), flush=True
        )
        return self._slot_samples
