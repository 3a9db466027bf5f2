"""The SoapySDR drivers and the buffer, through the real library. Rates are per CPU second."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

from hw.buffered import BufferedReceiver, Patience
from hw.soapy.receiver import SoapyReceiverSettings
from hw.soapy.transmitter import SoapyTransmitterSettings
from hw.transmitter import Channel
from tests.benchmarks.figure import Figure
from tests.benchmarks.memory import resident_mb
from tests.hw.soapy.fake import FREQUENCY_HZ, Fake

RATE_HZ = 25e6
SECONDS = 4


def receiver(fake, rate_hz=RATE_HZ, **keys):
    settings = SoapyReceiverSettings(
        device=fake.device, frequency_hz=FREQUENCY_HZ, sample_rate_hz=rate_hz, **keys
    )
    return closing(BufferedReceiver(settings))


def stream(source, seconds, each=lambda block: None):
    count, end_s = 0, time.monotonic() + seconds
    while time.monotonic() < end_s:
        block = source.read(30)
        count += len(block.samples)
        each(block)
    return count


def receive(folder):
    for name, options, keys in [
        ("8,192-sample reads", {"most": 8192}, {}),
        ("8,192-sample reads, offset tuning", {"most": 8192}, {"tune_offset_hz": 5e6}),
        ("2,040-sample reads with timestamps", {"most": 2040, "stamps": 1}, {}),
    ]:
        with receiver(Fake(folder, **options), **keys) as source:
            stream(source, 1)
            cpu_s = time.process_time()
            rate = stream(source, SECONDS) / (time.process_time() - cpu_s) / 1e6
        yield Figure(f"receiver and buffer, {name}", rate, "MS/s", at_least=25)


def fall_behind(folder):
    """A consumer that takes 50 ms over each 5 ms block."""
    ages_s, resident = [], []

    def dawdle(block):
        ages_s.append(time.monotonic() - block.arrival_s)
        resident.append(resident_mb())
        time.sleep(0.05)

    with receiver(Fake(folder)) as source:
        stream(source, 3 * SECONDS, dawdle)
        dropped = source.health.dropped_blocks
    half = len(resident) // 2
    growth_mb = max(resident[half:]) - max(resident[:half])
    # Each half brings 1,200 MB of samples; the allocator's ups and downs stay within one queue.
    full_mb = 8e-6 * RATE_HZ * Patience().backlog_s
    bound_s = Patience().backlog_s + 0.1
    yield Figure("slow consumer: oldest block received", max(ages_s), "s", at_most=bound_s)
    yield Figure("slow consumer: blocks counted as dropped", dropped, at_least=1)
    yield Figure(
        "slow consumer: peak memory, second half less first", growth_mb, "MB", at_most=full_mb
    )


def busy_consumer(folder):
    """The reader competes for the interpreter, with reads of the size that a HackRF gives."""
    with receiver(Fake(folder, most=131072), rate_hz=20e6, tune_offset_hz=1e6) as source:
        first, start_s = source.read(30), time.monotonic()
        while time.monotonic() < start_s + SECONDS:
            sum(range(1000))
        last = first
        while block := source.read(0):
            last = block
    share = (last.start_sample - first.start_sample) / (last.arrival_s - first.arrival_s) / 20e6
    yield Figure("share of 20 MS/s read beside a busy Python thread", share, at_least=0.95)


def transmit(folder):
    fake = Fake(folder, keep=0, most=8192)
    settings = SoapyTransmitterSettings(
        device=fake.device,
        frequency_hz=FREQUENCY_HZ,
        sample_rate_hz=RATE_HZ,
        calibration=fake.write_table(),
        buffer_s=0.1,
    )
    with closing(settings.open(Channel("su1", 0, 5e6, 10))) as transmitter:
        transmitter.apply(1, 60)
        cpu_s, before_mb = time.process_time(), resident_mb()
        time.sleep(SECONDS)
        rate = RATE_HZ * SECONDS / (time.process_time() - cpu_s) / 1e6
        yield Figure("transmitter, 8,192-sample writes", rate, "MS/s", at_least=25)
        yield Figure("transmitter: underflows at 25 MS/s", transmitter.interruptions, at_most=0)
        yield Figure("transmitter: memory growth", resident_mb() - before_mb, "MB", at_most=5)


def run():
    for measure in (receive, fall_behind, busy_consumer, transmit):
        with tempfile.TemporaryDirectory() as folder:
            yield from measure(Path(folder))
