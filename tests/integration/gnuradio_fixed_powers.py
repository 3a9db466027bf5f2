"""Run the example's band at fixed powers, as fast as it goes. For Debian's Python.

Arguments: the number of packets, each SU's power in mW, and a file for the antenna's samples.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "examples" / "gnuradio"))

import band
from gnuradio import blocks
from packets import SLOT_BITS

packets, *powers_mw, path = sys.argv[1:]
top = band.Band(paced=False)
for block, power_mw in zip(top.dead_men.values(), powers_mw, strict=True):
    block.command = ((float(power_mw) / 10 ** (band.FULL_SCALE_DBM / 10)) ** 0.5, 3600)
head = blocks.head(band.COMPLEX, int(packets) * SLOT_BITS * band.SAMPLES_PER_BIT)
sink = blocks.file_sink(band.COMPLEX, path)
top.connect(top.antenna, head, sink)
top.run()
