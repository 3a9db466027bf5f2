"""What explaining adds to a decode that finds frames, and how long it takes when it finds none."""

import os
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import numpy as np

from cbs.cli.main import main
from cbs.hints.watcher import Watcher
from cbs.links.fsk.settings import FskSettings
from cbs.links.wifi.settings import WifiSettings
from tests.benchmarks.figure import Figure
from tests.hints.air import FSK_RATE_HZ, fsk, noise, watch, wifi_exchanges
from tests.support import run_cbs, shared

SAMPLES = 60_000_000
AS_FSK = ["--link=fsk", "--sample-rate=1M", "--set=ack_timeout_s=0.02"]
AS_WIFI = ["--link=wifi", "--sample-rate=20M", "--set=ack_timeout_s=60e-6"]


def timed_decode(words):
    """Decode here. Return for each call of the watcher when it began and what it took, in CPU time."""
    calls = []

    def timed(method):
        def call(*arguments):
            began_s = time.thread_time()
            result = method(*arguments)
            calls.append((began_s, time.thread_time() - began_s))
            assert not result
            return result

        return call

    with (
        patch.multiple(Watcher, add=timed(Watcher.add), hints=timed(Watcher.hints)),
        redirect_stdout(StringIO()),
        redirect_stderr(StringIO()),
    ):
        assert main(words) == 0
    return np.array(calls)


def shares(name, path, flags):
    words = ["decode", str(path), "--json", *flags]
    before = os.times()
    run_cbs(*words)
    command_s = sum(os.times()[2:4]) - sum(before[2:4])
    began_s, spent_s = timed_decode(words).T
    added = 100 * spent_s.sum() / (command_s - spent_s.sum())
    yield Figure(f"added to the command: {name}", added, "%", at_most=10)
    # In a long recording only this counts: the cost of each further block.
    if len(spent_s) > 100:
        late = slice(len(spent_s) // 2, -2)
        added = 100 * spent_s[late].sum() / (np.ptp(began_s[late]) - spent_s[late].sum())
        yield Figure(f"added to each block: {name}", added, "%", at_most=10)


def run():
    # This compiles the decoders, if need be.
    watch(fsk(), FskSettings(), FSK_RATE_HZ), watch(wifi_exchanges(), WifiSettings(), 20e6)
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
            yield from shares(name, path, flags)
    unknown, began_s = fsk(exchanges=40, sync_word="1f351f35"), time.thread_time()
    watch(unknown, FskSettings(), FSK_RATE_HZ)
    yield Figure("trying every mistake in vain", time.thread_time() - began_s, "s", at_most=10)
    real = ["--link=fsk", "--sample-rate=1M", "--set=profile=rwe", "--set=ack_timeout_s=0.05"]
    yield from shares("the real RWE capture", shared("captures/fsk/rwe_exchange.ci8"), real)
