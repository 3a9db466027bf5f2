#!/usr/bin/python3
"""A band made of GNU Radio's blocks: a primary link, three secondary users, a station's antenna.

The station's samples leave by a ZMQ PUB Sink, and agents set the SUs' powers over XML-RPC.
"""

import argparse
import math
import signal
import threading
from functools import partial
from xmlrpc.server import SimpleXMLRPCServer

import numpy as np
from dead_man import DeadMan
from gnuradio import analog, blocks, channels, digital, gr, zeromq
from gnuradio.filter import fir_filter_ccf, fir_filter_fff, firdes, interp_fir_filter_ccc
from packets import BIT_RATE, CHUNK_BITS, SYNC_WORD, Log, Responder, Traffic

SAMPLES_PER_BIT = 10
SAMPLE_RATE_HZ = BIT_RATE * SAMPLES_PER_BIT
DEVIATION_HZ = 19_000
FULL_SCALE_DBM = 20
PU_RECEIVED_DBM = -60
# Each SU's sub-band, and its path loss to the PU's receiver: what the station has to learn.
USERS = {"su1": (-20_000, 62), "su2": (0, 68), "su3": (20_000, 74)}
# Both ends of the primary link share a clock, so this delay is all the timing recovery it needs.
BIT_ALIGNMENT_SAMPLES = 4
COMPLEX = gr.sizeof_gr_complex


class Band(gr.top_block):
    """Amplitudes are relative to the PU's data at its own receiver."""

    def __init__(self, paced=True):
        gr.top_block.__init__(self, "Band")
        self.traffic, responder = Traffic(len(USERS), paced), Responder()
        self.dead_men = {name: DeadMan() for name in USERS}
        on_air = [self._secondary(port, name) for port, name in enumerate(USERS, start=2)]
        gains = [10 ** ((FULL_SCALE_DBM - db - PU_RECEIVED_DBM) / 20) for _, db in USERS.values()]
        interference = self._mix(zip(on_air, gains, strict=True))
        data, reply = self._transmitter(self.traffic), self._transmitter(responder)

        to_receiver = channels.channel_model(noise_voltage=0.1, noise_seed=1)
        self.connect(self._mix([(data, 1), (interference, 1)]), to_receiver)
        self.connect(self._demodulator(to_receiver), responder)

        self.antenna = channels.channel_model(
            noise_voltage=0.01, frequency_offset=1500 / SAMPLE_RATE_HZ, noise_seed=2
        )
        self.connect(self._mix([(data, 0.2), (reply, 0.3), (interference, 0.02)]), self.antenna)

        self.log = Log(responder, SAMPLES_PER_BIT, [10 ** (FULL_SCALE_DBM / 10)] * len(USERS))
        for port, source in enumerate([reply, *on_air]):
            self.connect(source, (self.log, port))
        # Python blocks live only as long as Python holds them.
        self._responder = responder

    def _secondary(self, port, name):
        """A noise-like signal of unit power in the SU's sub-band, then its dead-man timer."""
        taps = np.array(firdes.root_raised_cosine(1, SAMPLES_PER_BIT, 1, 0.35, 6 * SAMPLES_PER_BIT))
        taps *= math.sqrt(SAMPLES_PER_BIT / np.sum(taps**2))
        shift = np.exp(2j * np.pi * USERS[name][0] / SAMPLE_RATE_HZ * np.arange(len(taps)))
        shaping = interp_fir_filter_ccc(SAMPLES_PER_BIT, (taps * shift).tolist())
        # As in a real radio's buffer. Else a command would change a chunk whose time has passed.
        buffer = blocks.delay(COMPLEX, CHUNK_BITS * SAMPLES_PER_BIT)
        # Whole chunks only: the scheduler calls into Python for every size that it tries.
        self.dead_men[name].set_output_multiple(CHUNK_BITS * SAMPLES_PER_BIT)
        self.dead_men[name].set_max_noutput_items(CHUNK_BITS * SAMPLES_PER_BIT)
        self.connect((self.traffic, port), shaping, self.dead_men[name], buffer)
        return buffer

    def _transmitter(self, source):
        """GFSK from the bits on the source's first output, keyed by its second."""
        sensitivity = 2 * math.pi * DEVIATION_HZ / SAMPLE_RATE_HZ
        modulator = digital.gfsk_mod(SAMPLES_PER_BIT, sensitivity, bt=1.0, do_unpack=False)
        keyed = blocks.multiply_cc()
        self.connect((source, 0), modulator, (keyed, 0))
        self.connect((source, 1), blocks.repeat(COMPLEX, SAMPLES_PER_BIT), (keyed, 1))
        return keyed

    def _demodulator(self, source):
        """Bits, with a flag on the one that follows a sync word."""
        sync = digital.correlate_access_code_bb("".join(f"{b:08b}" for b in SYNC_WORD), 2)
        self.connect(
            source,
            fir_filter_ccf(1, firdes.low_pass(1, SAMPLE_RATE_HZ, 32_000, 10_000)),
            analog.quadrature_demod_cf(1.0),
            fir_filter_fff(SAMPLES_PER_BIT, [0] * BIT_ALIGNMENT_SAMPLES + [1] * SAMPLES_PER_BIT),
            digital.binary_slicer_fb(),
            sync,
        )
        return sync

    def _mix(self, paths):
        """The sum of (source, amplitude) paths."""
        sources, gains = zip(*paths, strict=True)
        mixer = blocks.multiply_matrix_cc([list(gains)], gr.TPP_DONT)
        for port, source in enumerate(sources):
            self.connect(source, (mixer, port))
        return mixer


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iq-port", type=int, default=5555, help="the ZMQ PUB Sink's port")
    parser.add_argument("--xmlrpc-port", type=int, default=8080, help="the XML-RPC server's port")
    args = parser.parse_args()
    # Blocked before any thread starts, so that they reach only the wait below.
    endings = {signal.SIGINT, signal.SIGTERM}
    signal.pthread_sigmask(signal.SIG_BLOCK, endings)

    band = Band()
    sink = zeromq.pub_sink(COMPLEX, 1, f"tcp://127.0.0.1:{args.iq_port}", pass_tags=True)
    band.connect(band.antenna, sink)

    # What Companion's XMLRPC Server block makes of a Variable named su1: a method set_su1.
    server = SimpleXMLRPCServer(("127.0.0.1", args.xmlrpc_port), allow_none=True, logRequests=False)
    for name, block in band.dead_men.items():
        server.register_function(partial(setattr, block, "command"), f"set_{name}")
    threading.Thread(target=server.serve_forever, daemon=True).start()

    band.start()
    signal.sigwait(endings)
    band.stop()
    band.wait()


if __name__ == "__main__":
    main()
