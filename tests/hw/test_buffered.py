"""The buffer, round a scripted driver."""

import queue
import threading
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from hw.buffered import BufferedReceiver, Patience
from hw.errors import RadioError, SettingError
from hw.receiver import Block
from tests.support import wait_for

RATE_HZ = 1000.0
QUICK = Patience(close_s=0.05, first_retry_s=0.001, longest_retry_s=0.01, start_s=60, stall_s=60)


def block(start, size=100, gap=False, arrival_s=0.0):
    return Block(np.arange(start, start + size).astype(np.complex64), start, arrival_s, gap)


class Script:
    """Settings and driver in one. Each step is a result, an exception, or an Event to hang on."""

    def __init__(self, opens=(), closes=()):
        self.opens, self.closes, self.reads = list(opens), list(closes), queue.Queue()
        self.sample_rate_hz = RATE_HZ
        self.opened_at_s, self.closed, self.idle_reads = [], 0, 0

    def play(self, *steps):
        for step in steps:
            self.reads.put(step)

    def settle(self):
        wait_for(self.reads.empty, "the reader")
        seen = self.idle_reads
        wait_for(lambda: self.idle_reads > seen, "an idle read")

    @staticmethod
    def act(step):
        if isinstance(step, Exception):
            raise step
        if isinstance(step, threading.Event):
            step.wait()
            return block(10**9)
        return step

    def open(self):
        self.opened_at_s.append(time.monotonic())
        self.act(self.opens.pop(0) if self.opens else None)
        return self

    def read(self, timeout_s):
        try:
            return self.act(self.reads.get(timeout=0.005))
        except queue.Empty:
            self.idle_reads += 1
            return None

    def close(self):
        self.act(self.closes.pop(0) if self.closes else None)
        self.closed += 1


@pytest.fixture
def start():
    started = []

    def start(script, **patience):
        started.append(BufferedReceiver(script, replace(QUICK, **patience)))
        return started[-1]

    yield start
    for receiver in started:
        receiver.close()


@pytest.fixture
def hang():
    event = threading.Event()
    yield event
    event.set()


def take(receiver, count):
    blocks = [receiver.read(30) for _ in range(count)]
    return [(b.start_sample, b.gap) for b in blocks]


def test_blocks_pass_unchanged(start):
    script = Script()
    receiver = start(script)
    assert receiver.read(0) is None
    script.play(block(700, arrival_s=5.0), block(800))
    first = receiver.read(30)
    assert (first.start_sample, first.arrival_s, first.gap) == (700, 5.0, False)
    assert first.samples.tolist() == list(range(700, 800))
    assert take(receiver, 1) == [(800, False)]
    assert (receiver.sample_rate_hz, receiver.health.fault) == (RATE_HZ, "")


def test_every_break_in_the_indices_is_a_counted_gap(start):
    script = Script()
    receiver = start(script, backlog_s=10)
    script.play(block(0), block(100, gap=True), block(500), block(0), block(100))
    assert take(receiver, 5) == [(0, False), (100, True), (500, True), (600, True), (700, False)]
    assert receiver.health.overflows == 3


def test_a_slow_consumer_gets_a_counted_gap_and_the_newest_samples(start):
    script = Script()
    receiver = start(script, backlog_s=0.25)
    script.play(*(block(100 * n) for n in range(50)))
    script.settle()
    left = list(iter(lambda: receiver.read(0), None))
    assert len(left) <= 3
    assert [b.gap for b in left] == [True] + [False] * (len(left) - 1)
    assert left[-1].start_sample == 4900
    assert (receiver.health.dropped_blocks, receiver.health.overflows) == (50 - len(left), 0)


def test_a_few_samples_do_not_wait_for_long_either(start):
    script = Script()
    receiver = start(script, backlog_s=0.25)
    script.play(block(0, size=1, arrival_s=1.0), block(1, size=1, arrival_s=1.3))
    script.settle()
    assert (take(receiver, 1), receiver.health.dropped_blocks) == ([(1, True)], 1)


def test_a_wrong_setting_is_raised_at_once():
    script = Script(opens=[SettingError("no such antenna")])
    with pytest.raises(SettingError, match="no such antenna"):
        BufferedReceiver(script, QUICK)
    assert len(script.opened_at_s) == 1


def test_an_absent_radio_is_tried_ever_more_rarely(start):
    script = Script(opens=[RadioError("not plugged in")] * 4 + [SettingError("another radio")])
    receiver = start(script, first_retry_s=0.01, longest_retry_s=1)
    script.play(block(0))
    assert take(receiver, 1) == [(0, False)]
    waits_s = [b - a for a, b in pairwise(script.opened_at_s)]
    assert all(wait_s >= 0.01 * 2**n for n, wait_s in enumerate(waits_s))
    assert (receiver.health.reopens, receiver.health.fault) == (5, "")


def test_the_fault_is_told_while_it_lasts(start):
    receiver = start(Script(opens=[RadioError("not plugged in")] * 10**5))
    assert receiver.health.fault == "not plugged in"
    assert receiver.read(0.01) is None


@pytest.mark.parametrize("error", [RadioError("unplugged"), OSError("unplugged")])
def test_indices_go_on_after_a_reopening(start, error):
    script = Script(closes=[RadioError("already gone")])
    receiver = start(script, backlog_s=10)
    script.play(block(0), block(100), error, block(0), block(100))
    assert take(receiver, 4) == [(0, False), (100, False), (200, True), (300, False)]
    assert (receiver.health.reopens, receiver.health.overflows) == (1, 0)


def test_endless_timeouts_reopen_but_a_slow_start_does_not(start):
    script = Script()
    receiver = start(script, stall_s=0.01)
    wait_for(lambda: script.idle_reads > 50, "many timeouts")
    assert receiver.health.reopens == 0
    script.play(block(0))
    wait_for(lambda: receiver.health.reopens == 1, "the reopening")
    assert receiver.health.fault == "the receiver's samples stopped"
    wait_for(lambda: script.closed == 1, "the closing")


def test_a_hung_read_is_abandoned_and_its_late_block_ignored(start, hang):
    script = Script()
    receiver = start(script, stall_s=0.01)
    script.play(block(0), hang, block(0))
    assert take(receiver, 2) == [(0, False), (100, True)]
    hang.set()
    wait_for(lambda: script.closed == 2, "both drivers to be closed")
    assert receiver.read(0) is None


@pytest.mark.parametrize("where", ["opens", "closes"])
def test_a_hung_open_or_close_is_abandoned(start, hang, where):
    script = Script(**{where: [hang]})
    script.play(RadioError("unplugged"), block(0))
    assert take(start(script, first_open_s=0.01, open_s=0.01), 1) == [(0, False)]


def test_hung_threads_do_not_pile_up(start, hang):
    script = Script(opens=[hang] * 100)
    receiver = start(script, first_open_s=0.01, open_s=0.01, close_s=0)
    wait_for(lambda: "replug" in receiver.health.fault, "the buffer to give up")
    assert len(script.opened_at_s) <= 8
    hang.set()
    script.play(block(0))
    assert take(receiver, 1) == [(0, False)]


def test_close_returns_though_the_driver_hangs(start, hang):
    script = Script()
    receiver = start(script)
    script.play(hang)
    wait_for(script.reads.empty, "the read to hang")
    receiver.close()
    assert script.closed == 0
    assert receiver.read(1000) is None


@pytest.mark.parametrize("error", [EOFError(), ZeroDivisionError()])
def test_the_end_or_a_bug_reaches_the_consumer_after_the_samples(start, error):
    script = Script()
    receiver = start(script)
    script.play(block(0), error)
    assert take(receiver, 1) == [(0, False)]
    with pytest.raises(type(error)):
        receiver.read(30)


@pytest.mark.parametrize(("true_hz", "word"), [(1000, ""), (10, "slower"), (2000, "faster")])
def test_the_rate_is_measured_and_a_wrong_one_is_a_fault(start, true_hz, word):
    script = Script()
    receiver = start(script)
    script.play(*(block(100 * n, arrival_s=100 * n / true_hz) for n in range(60)))
    script.settle()
    assert receiver.health.measured_rate_hz == pytest.approx(true_hz)
    assert word in receiver.health.fault
    assert bool(word) == bool(receiver.health.fault)
