"""GNU Radio's Soapy source, as its RTL-SDR block sets it up, into a ZMQ PUB Sink. For Debian's Python.

Arguments: SoapySDR's device arguments, the sample rate, and the sink's address.
"""

import sys

from gnuradio import gr, soapy, zeromq

device, rate_hz, address = sys.argv[1:]
source = soapy.source(device, "fc32", 1, "", "", [""], [""])
source.set_sample_rate(0, float(rate_hz))
flowgraph = gr.top_block()
flowgraph.connect(source, zeromq.pub_sink(8, 1, address, pass_tags=True))
flowgraph.start()
print("ready", flush=True)
sys.stdin.read()
