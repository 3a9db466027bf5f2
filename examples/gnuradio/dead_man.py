"""A GNU Radio block that scales an SU's signal, and zeroes it when its agent falls silent.

Put it last before your radio's sink. In GNU Radio Companion, paste this file into a Python Block,
and set its Command to a Variable whose value is [0, 0].
"""

import time

import numpy as np
from gnuradio import gr


class DeadMan(gr.sync_block):
    """Passes its input at `command[0]` times the amplitude, for `command[1]` seconds."""

    def __init__(self, command=(0.0, 0.0)):
        gr.sync_block.__init__(self, "Dead man", in_sig=[np.complex64], out_sig=[np.complex64])
        # It starts silent, whatever value the flowgraph was saved with.
        self.command = (0.0, 0.0)

    @property
    def command(self):
        amplitude, until_s = self._grant
        return amplitude, max(0.0, until_s - time.monotonic())

    @command.setter
    def command(self, command):
        amplitude, valid_for_s = command
        if not (0 <= amplitude <= 1 and 0 <= valid_for_s <= 3600):
            self._grant = (0.0, 0.0)
            raise ValueError(f"{command} is not [amplitude from 0 to 1, seconds]")
        # One value, so that `work` never sees an amplitude with another command's deadline.
        self._grant = (amplitude, time.monotonic() + valid_for_s)

    def work(self, input_items, output_items):
        amplitude, until_s = self._grant
        output_items[0][:] = input_items[0] * (amplitude if time.monotonic() < until_s else 0.0)
        return len(output_items[0])
