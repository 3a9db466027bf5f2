"""The receiver, through the real SoapySDR library and our fake radio."""

from contextlib import ExitStack, closing

import numpy as np
import pytest

from cbs.errors import InputError
from cbs.settings import validate
from hw.buffered import BufferedReceiver, Patience
from hw.errors import RadioError, SettingError
from hw.soapy.centring import Centring
from hw.soapy.receiver import SoapyReceiver, SoapyReceiverSettings
from tests.hw.soapy.fake import FREQUENCY_HZ, Fake
from tests.support import wait_for

RATE_HZ = 1e6
QUICK = Patience(stall_s=0.3, close_s=0.1, first_retry_s=0.01, longest_retry_s=0.05)


def settings(fake, **keys):
    keys = {"frequency_hz": FREQUENCY_HZ, "sample_rate_hz": RATE_HZ, **keys}
    return SoapyReceiverSettings(device=fake.device, **keys)


@pytest.fixture
def keep():
    with ExitStack() as stack:
        yield lambda receiver: stack.enter_context(closing(receiver))


def read(receiver, count):
    blocks = []
    while sum(len(block.samples) for block in blocks) < count:
        blocks.append(receiver.read(30))
    return blocks


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def test_the_device_is_set_up_as_asked_and_released(tmp_path):
    fake = Fake(tmp_path)
    keys = {"channel": 1, "antenna": "rx2", "gain_db": 12, "filter_bandwidth_hz": 7e5}
    settings(fake, tune_offset_hz=2e5, stream_args="a=b", **keys).open().close()
    assert [event[1:] for event in fake.events()] == [
        ("make", "0"),
        ("antenna", "RX2"),
        ("bandwidth", "700000.000000"),
        ("frequency", "868200000.000000"),
        ("agc", "0"),
        ("gain", "12.000000"),
        ("setup", "CF32:1"),
        ("a", "b"),
        ("active", "1"),
        ("active", "0"),
        ("close", "0"),
        ("unmake", "0"),
    ]


def test_short_reads_give_exactly_the_samples_returned(tmp_path, keep):
    fake = Fake(tmp_path, most=333)
    ramp = np.arange(20_000).astype(np.complex64)
    ramp.tofile(tmp_path / "rx")
    receiver = keep(SoapyReceiver(settings(fake), None))
    blocks = read(receiver, len(ramp))
    assert np.array_equal(joined(blocks), ramp)
    assert all(block.start_sample == block.samples[0].real and not block.gap for block in blocks)
    # After a timeout, the buffer still holds the old samples.
    assert receiver.read(0.01) is None


@pytest.mark.parametrize("offset_hz", [0, 250e3, -123e3])
def test_a_signal_is_where_it_belongs_and_the_dc_spike_is_gone(tmp_path, keep, offset_hz):
    fake = Fake(tmp_path, pace=0, tone_hz=FREQUENCY_HZ + 20e3, level=0.1, dc=0.3)
    blocks = read(keep(settings(fake, tune_offset_hz=offset_hz).open()), 200_000)
    samples = joined(blocks)[100_000:200_000]
    tone = 0.1 * np.exp(2j * np.pi * 20e3 / RATE_HZ * np.arange(100_000, 200_000))
    assert np.abs(samples - tone).max() < 1e-3


def test_bad_samples_do_not_spoil_later_ones():
    centring = Centring(RATE_HZ, 1e5)
    centring(np.array([np.nan, np.inf, 1], np.complex64))
    assert np.abs(centring(np.full(100, 0.5, np.complex64))).max() == 0


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        ("read", -4),
        ("read", -3),
        ("read", "abrupt"),
        ("status", -4),
        ("status", -6),
    ],
)
def test_a_loss_is_one_gap_and_reception_goes_on(tmp_path, keep, call, fault):
    fake = Fake(tmp_path, pace=0)
    receiver = keep(settings(fake).open())
    blocks = read(receiver, 10_000)
    fake.inject(call, f"once {fault}")
    blocks += read(receiver, 200_000)
    assert sum(block.gap for block in blocks) == 1


def test_a_loss_seen_only_in_the_timestamps_is_counted(tmp_path, keep):
    fake = Fake(tmp_path, pace=0, stamps=1, most=1000, tone_hz=FREQUENCY_HZ + 100)
    receiver = keep(SoapyReceiver(settings(fake), None))
    blocks = read(receiver, 10_000)
    fake.inject("read", "once skip")
    blocks += read(receiver, 100_000)
    assert sum(block.gap for block in blocks) == 1
    assert blocks[-1].start_sample == len(joined(blocks[:-1])) + 777
    for block in blocks:
        phase = 2 * np.pi * 100 / RATE_HZ * block.start_sample
        assert block.samples[0] == pytest.approx(0.1 * np.exp(1j * phase), abs=1e-6)


def test_useless_timestamps_make_no_gaps(tmp_path, keep):
    receiver = keep(settings(Fake(tmp_path, pace=0, stamps=2, most=1000)).open())
    assert not any(block.gap for block in read(receiver, 100_000))


@pytest.mark.parametrize("fault", ["throw", -2, 10**8])
def test_a_driver_that_fails_raises_radio_error(tmp_path, keep, fault):
    fake = Fake(tmp_path)
    receiver = keep(settings(fake).open())
    fake.inject("read", fault)
    with pytest.raises(RadioError, match="driver=fake"):
        receiver.read(1)


def test_endless_overflows_still_time_out(tmp_path, keep):
    fake = Fake(tmp_path)
    fake.inject("read", -4)
    assert keep(settings(fake).open()).read(0.01) is None


@pytest.mark.parametrize(("rate_hz", "size"), [(250e3, "16384"), (2.4e6, "32768")])
def test_rtl_sdr_is_asked_for_small_buffers(tmp_path, keep, rate_hz, size):
    fake = Fake(tmp_path, bufflen="bytes")
    keep(settings(fake, sample_rate_hz=rate_hz, stream_args="buffers=9").open())
    assert (fake.values("bufflen"), fake.values("buffers")) == ([size], ["9"])


@pytest.mark.parametrize(
    ("options", "keys", "message"),
    [
        ({}, {"sample_rate_hz": 2e8}, "is 200000000, but .* offers 50000, 100000 to 100000000"),
        ({"rates": "mhz"}, {"sample_rate_hz": 25e6}, "offers 15000000, .* 20000000 and others$"),
        ({"only_rate": 1.024e6}, {}, "sample_rate_hz is 1000000, but .* uses 1024000"),
        ({}, {"frequency_hz": 7e9}, "frequency_hz .* offers 1000000 to 6000000000"),
        ({}, {"gain_db": -10}, "gain_db is -10, but .* offers 0 to 40 dB"),
        ({}, {"gain_db": 41}, "gain_db is 41"),
        ({}, {"antenna": "LNAW"}, "antenna is 'LNAW', but .* has TX/RX, RX2"),
        ({}, {"channel": 2}, "channel is 2, but .* has 2, counted from 0"),
        ({}, {"tune_offset_hz": 5e5}, "tune_offset_hz is 500000.* such as 250000"),
    ],
)
def test_what_the_device_cannot_do_is_refused(tmp_path, options, keys, message):
    fake = Fake(tmp_path, **options)
    with pytest.raises(SettingError, match=message):
        settings(fake, **keys).open()
    assert len(fake.values("make")) == len(fake.values("unmake"))
    assert not fake.values("active")


def test_tuning_that_is_ignored_is_refused(tmp_path):
    fake = Fake(tmp_path)
    fake.inject("frequency", "ignore")
    with pytest.raises(SettingError, match="uses 100000000 in its place"):
        settings(fake).open()


def test_a_missing_driver_names_its_package(tmp_path):
    missing = settings(Fake(tmp_path)).model_copy(update={"device": "driver=hackrf"})
    with pytest.raises(SettingError, match=r"it has: fake.*soapysdr-module-hackrf"):
        missing.open()


def test_the_driver_may_have_any_letter_case(tmp_path, keep):
    fake = Fake(tmp_path)
    fake.device = fake.device.replace("driver=fake,", "Driver = FAKE, ")
    assert keep(settings(fake).open()).read(30)


@pytest.mark.parametrize("device", ["", "serial=1", "rtlsdr", "driver=", "driver=a\0"])
def test_a_device_must_name_its_driver(device):
    keys = {"device": device, "frequency_hz": 1e8, "sample_rate_hz": 1e6}
    with pytest.raises(InputError, match=r"device is .*; expected"):
        validate(SoapyReceiverSettings, keys)


@pytest.mark.parametrize(
    "faults",
    [
        {"read": "throw"},
        {"read": -1},
        {"read": "hang"},
        {"read": "once freeze"},
        {"unplugged": ""},
        {"read": -2, "close": "once freeze"},
        {"read": -2, "activate": -2},
    ],
    ids=str,
)
def test_the_buffer_outlives_each_fault(tmp_path, keep, faults):
    fake = Fake(tmp_path)
    receiver = keep(BufferedReceiver(settings(fake), QUICK))
    assert receiver.read(30)
    for call, fault in reversed(faults.items()):
        fake.inject(call, fault)
    wait_for(lambda: receiver.health.reopens, "a reopening")
    for call in faults:
        fake.heal(call)
    wait_for(lambda: (block := receiver.read(1)) and block.gap, "a gap")
    wait_for(lambda: not receiver.health.fault and receiver.read(1), "samples again")


def test_a_read_that_comes_back_to_life_leaves_its_successor_alone(tmp_path):
    fake = Fake(tmp_path)
    first, second = settings(fake).open(), settings(fake).open()
    first.close()
    assert fake.values("active") == ["1", "1"]
    second.close()
    assert (fake.values("active")[-1], len(fake.values("unmake"))) == (
        "0",
        len(fake.values("make")),
    )


def test_a_substituted_rate_that_reads_back_well_is_measured(tmp_path, keep):
    receiver = keep(BufferedReceiver(settings(Fake(tmp_path, pace=0.5))))
    wait_for(lambda: "slower" in receiver.health.fault, "the measurement")
    assert receiver.health.measured_rate_hz == pytest.approx(RATE_HZ / 2, rel=0.1)
