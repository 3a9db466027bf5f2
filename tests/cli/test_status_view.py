"""The status as a terminal shows it."""

import pytest
from rich.console import Console

from cbs.cli.status_view import render
from tests.web.statuses import by_throughput, several, status, unprotected


def shown(snapshot):
    console = Console(width=160, color_system=None)
    with console.capture() as capture:
        console.print(render(snapshot))
    return [" ".join(line.split()) for line in capture.get().splitlines()]


def test_it_shows_each_receiver_and_which_binds_each_su():
    lines = shown(several())
    for line in (
        "Budget 6 of 10 NACKs spent in 100 packets at laptop; worst 7, reserve 3",
        "phone a00002 idle 5.0% 1.0% 1200 1 of 10 7",
        "a00009 any 52.0% 1.0% 500",
        "su2 idle phone silent 3.0 1.5 to 4.5 0.9",
        "Not understood 802.11ax: 12",
    ):
        assert line in lines


@pytest.mark.parametrize(("activity", "line"), [("idle", "PU idle"), ("unheard", "PU not heard")])
def test_an_idle_pu_is_told_from_one_that_is_not_heard(activity, line):
    snapshot = status()
    snapshot.receivers[0].activity = activity
    assert line in shown(snapshot)
    assert not any("Bound by" in line or "Protected" in line for line in shown(snapshot))


def test_an_address_from_another_program_stays_text():
    lines = shown(status(unprotected=[unprotected("\x1b[2J", "[red]x")]))
    assert r"'\x1b[2J' [red]x 52.0% 1.0% 500" in lines


def test_a_budget_of_throughput_is_shown_as_time():
    lines = shown(by_throughput())
    assert "Budget 120 of 380 ms lost in 3.8 s of traffic; worst 250 ms, reserve 100 ms" in lines
    assert (
        "Throughput 22.5 Mbit/s (unaided 25.0 Mbit/s), sent at 48.0 Mbit/s (unaided 54.0 Mbit/s); "
        "keeps 90%"
    ) in lines
