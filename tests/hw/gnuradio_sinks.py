"""GNU Radio's ZeroMQ sinks, each sending the ramp 0, 1, 2 ... For Debian's Python.

Arguments: a folder, in which each sink binds a socket named KIND-tags or KIND-bare.
"""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

PERIOD = 1000
VECTORS = ["u8", "s8", "u16", "s16", "u32", "s32", "u64", "s64", "f32", "f64", "c32", "c64"]
VALUES = [
    *map(pmt.to_pmt, [True, False, None, "text", 3, 2**40, 0.5, 1j, (1, 2.0), {"a": {"b": 1}}]),
    pmt.from_uint64(7),
    pmt.cons(pmt.PMT_T, pmt.PMT_F),
    pmt.make_vector(3, pmt.intern("rx_time")),
    *(getattr(pmt, f"init_{name}vector")(3, [1, 2, 3]) for name in VECTORS),
]
TAGS = [
    gr.tag_utils.python_to_tag((37 * number, pmt.intern("key"), value, pmt.intern("source")))
    for number, value in enumerate(VALUES)
]

flowgraphs = []
for kind in ("pub", "push", "rep", "keyed"):
    for mode in ("tags", "bare"):
        make = getattr(zeromq, f"{kind}_sink", zeromq.pub_sink)
        key = {"key": "rx10"} if kind == "keyed" else {}
        sink = make(8, 1, f"ipc://{sys.argv[1]}/{kind}-{mode}", pass_tags=mode == "tags", **key)
        ramp = blocks.vector_source_c((np.arange(PERIOD) * (1 - 1j)).tolist(), True, 1, TAGS)
        throttle = blocks.throttle(8, 100_000)
        flowgraphs.append(top := gr.top_block())
        top.connect(ramp, throttle, sink)
        top.start()
print("ready", flush=True)
sys.stdin.read()
