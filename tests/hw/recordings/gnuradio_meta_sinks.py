"""Run by Debian's Python: saves a ramp with GNU Radio's own File Meta Sink, in several ways."""

import sys

import pmt
from gnuradio import blocks, gr

RAMP = [complex(n, -n) for n in range(1000)]


def tag(offset, key, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))


def time_tag(offset, fraction_s):
    return tag(
        offset,
        "rx_time",
        pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(fraction_s)),
    )


def save(name, source, size, kind, complex_, detached=False):
    path, extra = f"{sys.argv[1]}/{name}", pmt.make_dict()
    sink = blocks.file_meta_sink(size, path, 1e5, 1, kind, complex_, 300, extra, detached)
    graph = gr.top_block()
    graph.connect(source, sink)
    graph.run()
    sink.close()


# A label, a time that agrees with the samples, an overflow of 5,000 samples, and a retuning.
TAGS = [
    time_tag(0, 0.25),
    tag(0, "rx_freq", pmt.from_double(868.3e6)),
    tag(100, "label", pmt.init_f32vector(3, [1, 2, 3])),
    time_tag(450, 0.25 + 450e-5),
    time_tag(500, 0.25 + 5500e-5),
    tag(900, "rx_freq", pmt.from_double(869e6)),
]
for name, tags in (("plain", []), ("tagged", TAGS)):
    for detached in (False, True):
        source = blocks.vector_source_c(RAMP, tags=tags)
        save(name + "-detached" * detached, source, 8, blocks.GR_FILE_FLOAT, True, detached)
shorts = [part for n in range(1000) for part in (n, -n)]
save("shorts", blocks.vector_source_s(shorts, vlen=2), 4, blocks.GR_FILE_SHORT, False)
