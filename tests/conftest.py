import os
import signal

from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Seeded, and never timed: a property test gives the same verdict on every machine.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Programs for Debian's own Python, which the search for doctests must not import.
collect_ignore_glob = ["*/gnuradio_*.py"]

REAL_TIME = (
    "tests/integration/",
    "tests/hw/soapy/",
    "tests/hw/test_buffered.py",
    "tests/bringup/",
    "tests/agent/test_loop.py",
    "tests/emulator/test_realtime.py",
    "tests/feedback/json_lines/",
    "tests/feedback/pcap/test_source.py",
    "tests/cli/test_record.py",
    "tests/test_plugins.py",
)
IN_SIMULATED_TIME = ("test_lockstep", "test_nr_loop", "test_wifi_loop", "test_traffic")
# Whole files of long simulations. A single slow test elsewhere has the marker itself.
SLOW = (
    "tests/integration/",
    "tests/station/adaptive/",
    "tests/station/test_delays.py",
    "tests/station/test_receivers.py",
    "tests/station/test_safety_properties.py",
    "tests/policy/test_ranged.py",
    "tests/policy/test_track.py",
    "tests/feedback/test_iq.py",
    "tests/links/nr/test_acquisition.py",
    "tests/links/nr/test_never_wrong.py",
    "tests/learn/test_polytope.py",
    "tests/hints/test_causes.py",
    "tests/cli/test_simulate.py",
    "tests/web/test_page.py",
    "tests/test_compiled.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(REAL_TIME) and item.path.stem not in IN_SIMULATED_TIME:
        item.add_marker("real_time")
    if item.nodeid.startswith(REAL_TIME + SLOW):
        item.add_marker("slow")
