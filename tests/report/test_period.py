import csv
import io
import json

import pytest

from cbs.cli.main import main
from cbs.errors import InputError
from cbs.report.period import period_of
from cbs.station.records import snapshot_of
from tests.report.journals import EPOCH_S, Script, drop, pack
from tests.web.statuses import by_throughput, su

MIDNIGHT_S = 1_699_920_000  # date -u -d 2023-11-14 +%s


@pytest.mark.parametrize(
    ("text", "time_s"),
    [
        *((text, MIDNIGHT_S) for text in ("2023-11-14", "20231114", " Today ", "2023-11-14 UTC")),
        *(
            (text, EPOCH_S)
            for text in (
                "now",
                "1700000000",
                "2023-11-14T22:13:20",
                "2023-11-14 22:13:20 UTC",
                "2023-11-14T22:13:20.000+00:00",
                "2023-11-14t22:13:20z",
                "20231114T221320Z",
                "2023-11-15T03:43:20+05:30",
                "2023-11-14 17:13:20 -0500",
            )
        ),
        ("2023-11-14 06:30", MIDNIGHT_S + 6.5 * 3600),
        ("yesterday", MIDNIGHT_S - 86400),
        *((text, EPOCH_S - 5400) for text in ("90m", "1.5H", "1h30m", "-90min", "90 minutes ago")),
        ("7d", EPOCH_S - 604_800),
        ("1 week", EPOCH_S - 604_800),
        ("99999999w", 0),
    ],
)
def test_the_forms_of_a_time(text, time_s):
    assert (
        period_of(text, None, EPOCH_S).since_s == period_of(None, text, EPOCH_S).until_s == time_s
    )


@pytest.mark.parametrize(
    "text",
    [
        *("", "7", "2023", "nan", "3 months", "last tuesday", "14:30", "11/14/2023", "2023-02-30"),
        *("2023-11-14T25:00", "2023-11-14+01:00", "2023-11-14 10:00 CET", "1700000000000"),
        "1" * 5000 + "x!",
    ],
    ids=lambda text: text[:20],
)
def test_a_time_that_is_not_understood_is_refused_with_the_forms_that_are(text):
    with pytest.raises(InputError, match=r"--until is '.*expected a date \(2026-03-17"):
        period_of(None, text, EPOCH_S)


def test_an_empty_period_is_refused():
    with pytest.raises(
        InputError, match="not before --until, 2023-11-14 00:00:00 UTC; for one whole"
    ):
        period_of("2023-11-14", "2023-11-14", EPOCH_S)


@pytest.fixture
def path(tmp_path):
    """A run from 22:13:20: a minute of good feedback, and one with a mute."""
    script = Script().start().checkpoint(["a"]).state().add("learn", ack=True, power_mw=[1.5])
    script.hear("A" * 3, gap_s=10).wait(10).snapshot(su("a", power_dbm=0.0)).hear("AN", gap_s=5)
    script.snapshot(su("a", power_dbm=10.0)).add("learn", ack=False).wait(35)
    script.add("snapshot", **snapshot_of(by_throughput()) | {"listened_s": None})
    script.add("operator", action="mute", su=None, user_id=0).state("muted").hear("aa", gap_s=10)
    return pack(script.stop().save(tmp_path))


@pytest.fixture
def export(path, capfd):
    def export(*words, since="2023-11-14 22:14", until="2023-11-14 22:15"):
        assert main(["export", str(path), "--since", since, "--until", until, *words]) == 0
        out, export.said = capfd.readouterr()
        return list(
            map(json.loads, out.splitlines())
            if "jsonl" in words
            else csv.DictReader(io.StringIO(out))
        )

    return export


def test_an_export_has_the_records_of_its_period_with_the_names_and_powers_from_before(export):
    assert [row["outcome"] for row in export()] == ["ack", "nack", "ack"]
    (learned,) = export("--kind", "learn")
    assert (learned["su"], learned["power_mw"], learned["ack"]) == ("a", "1.5", "false")
    assert export.said == ""


def test_an_export_spans_the_tiers(path, export):
    tables = ("receivers", "sus", "reasons", "operator", "state")
    before = [export("--kind", name) for name in tables]
    drop(path, "details")
    assert [export("--kind", name) for name in tables] == before
    assert export.said == ""
    (receiver,), (seen, _), reasons, (action,), (state,) = before
    assert [receiver[key] for key in ("seconds", "packets_on", "nacks_on", "packets_silent")] == [
        "60.0",
        "2",
        "1",
        "1",
    ]
    assert (receiver["worst_window"], receiver["throughput_on_bps"]) == ("1", "22500000.0")
    # 1 mW and 10 mW.
    assert float(seen["mean_power_dbm"]) == pytest.approx(7.404, abs=1e-3)
    assert [(row["reason"], row["total_s"]) for row in reasons] == [
        ("transmitting", "45.0"),
        ("muted", "15.0"),
    ]
    assert (action["action"], state["reason"]) == ("mute", "muted")
    (line,) = export("--kind", "receivers", "--format", "jsonl")
    assert (line["kind"], line["time_s"], line["data"]["nacks_on"]) == (
        "receivers",
        EPOCH_S + 40,
        1,
    )
    assert export() == []
    assert "were dropped. Their summaries are in" in export.said


def test_a_report_names_its_period(path, capfd):
    for until, words in (
        ("2023-11-14T22:14:07", "held 0 charged"),
        ("2020-01-01", "no run in this period"),
    ):
        assert main(["report", str(path), "--until", until, "--out", "-"]) == 0
        page = capfd.readouterr().out
        assert (words in page, f"until {until[:10]}" in page, "crashed" in page) == (
            True,
            True,
            False,
        )
