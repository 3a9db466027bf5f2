"""What explaining adds to a decode that finds frames, and how long it takes when it finds none."""

import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import numpy as np

from cbs.cli import decode
from cbs.cli.main import main
from cbs.hints.watcher import Watcher
from cbs.links.fsk.settings import FskSettings
from tests.benchmarks.figure import Figure
from tests.hints.air import FSK_RATE_HZ, fsk, noise, watch, wifi_exchanges

SAMPLES = 60_000_000
AS_FSK = ["--link=fsk", "--sample-rate=1M", "--set=ack_timeout_s=0.02"]
AS_WIFI = ["--link=wifi", "--sample-rate=20M", "--set=ack_timeout_s=60e-6"]


class TimedWatcher(Watcher):
    spent_s = 0.0

    def add(self, block, records):
        began_s = time.thread_time()
        super().add(block, records)
        TimedWatcher.spent_s += time.thread_time() - began_s

    def hints(self):
        began_s = time.thread_time()
        hints = super().hints()
        TimedWatcher.spent_s += time.thread_time() - began_s
        assert not hints
        return hints


def added_percent(path, flags):
    """Return the watcher's CPU time over that of the rest, without the start of the program."""
    shares = []
    for _ in range(4):
        TimedWatcher.spent_s, began_s = 0.0, time.thread_time()
        with (
            patch.object(decode, "Watcher", TimedWatcher),
            redirect_stdout(StringIO()),
            redirect_stderr(StringIO()),
        ):
            assert main(["decode", str(path), "--json", *flags]) == 0
        shares.append(TimedWatcher.spent_s / (time.thread_time() - began_s - TimedWatcher.spent_s))
    # The first run loads the kernels.
    return 100 * np.median(shares[1:])


def run():
    sparse = np.concatenate([fsk(exchanges=1, rate_hz=1e6), 0.05 * noise(10_000_000)])
    cases = {
        "FSK, a tenth lost": (fsk(exchanges=10, lost=1, rate_hz=1e6), AS_FSK),
        "FSK, one exchange in 10 s": (sparse, AS_FSK),
        "Wi-Fi, a sixth lost": (wifi_exchanges(lost=1), AS_WIFI),
    }
    for name, (samples, flags) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder) / "a.cf32").open("wb") as file:
                file.writelines(
                    [samples.astype(np.complex64).tobytes()] * (SAMPLES // len(samples))
                )
            yield Figure(
                f"time added to a decode: {name}", added_percent(path, flags), "%", at_most=10
            )
    unknown, began_s = fsk(exchanges=40, sync_word="1f351f35"), time.thread_time()
    watch(unknown, FskSettings(), FSK_RATE_HZ)
    yield Figure("trying every mistake in vain", time.thread_time() - began_s, "s", at_most=10)
