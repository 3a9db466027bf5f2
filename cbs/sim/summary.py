"""Statistics over runs, and the CSV and JSON files that hold them.

The numbers depend on the settings and the seed, and not on the number of workers. A share of the
oracle's throughput can rise at a jump of the channel, because the oracle's own throughput falls.
"""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cbs import __version__
from cbs.arrays import Matrix, Vector
from cbs.csvfile import as_text
from cbs.policy.budget import allowed_nacks
from cbs.sim.case import Case
from cbs.sim.trial import Result, curve_steps

Row = dict[str, Any]

CURVES = ("error", "share", "window_nacks")
_RESAMPLES = 1000


class Band(NamedTuple):
    """The mean over runs at each point, and its 95% confidence interval."""

    mean: Vector
    low: Vector
    high: Vector


def band(values: Matrix) -> Band:
    """Bootstrap the mean of rows. Errors are too skewed for mean ± 2σ, which would go negative."""
    runs = len(values)
    weights = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), _RESAMPLES) / runs
    low, high = np.quantile(weights @ values, [0.025, 0.975], axis=0)
    return Band(values.mean(axis=0), low, high)


@dataclass(frozen=True)
class Outcome:
    """How one method did in one case."""

    case: Case
    method: str
    runs: list[Row]
    curves: dict[str, Band]
    summary: Row
    users: list[Row]


def summarise(case: Case, method: str, results: Mapping[int, Result]) -> Outcome:
    """Return the statistics of some runs, given by their numbers."""
    first = next(iter(results.values()))
    stacked = {key: np.array([result[key] for result in results.values()]) for key in first}
    label = {"users": case.users, "protection": case.protection, "method": method}
    runs = [
        label | {"run": run} | {k: _plain(v) for k, v in result.items() if v.ndim == 0}
        for run, result in results.items()
    ]
    curves = {key: band(stacked[key]) for key in CURVES}
    reached = curve_steps(case.steps)[curves["error"].mean <= 0.01]
    share = band(stacked["oracle_share"][:, None])
    figures = {
        "runs": len(results),
        "oracle_share": share.mean[0],
        "oracle_share_low": share.low[0],
        "oracle_share_high": share.high[0],
        "throughput_bps_hz": stacked["throughput_bps_hz"].mean(),
        "delivered": stacked["delivered"].mean(),
        "delivered_worst_run": stacked["delivered"].min(),
        "worst_window_nacks": stacked["worst_window_nacks"].max(),
        "window_budget": allowed_nacks(case.protection, case.window),
        "steps_to_1pct": reached[0] if len(reached) else math.nan,
        "final_error": stacked["final_error"].mean(),
        "limit_error_db": stacked["limit_error_db"].mean(),
    }
    summary = label | {key: _plain(value) for key, value in figures.items()}
    users = [label | row for row in _user_rows(case, stacked)]
    return Outcome(case, method, runs, curves, summary, users)


def _user_rows(case: Case, stacked: Result) -> Iterator[Row]:
    """Yield each user's means at each receiver, over the runs that it was drawn for."""
    for index in np.unique(stacked["user_index"]):
        drawn = stacked["user_index"] == index
        true_dbm, learned_dbm = (stacked[f"user_{k}limit_dbm"][drawn] for k in ("true_", ""))
        for k, receiver in enumerate(case.receiver_names):
            figures = {
                "true_limit_dbm": true_dbm[:, k],
                "limit_dbm": learned_dbm[:, k],
                "limit_error_db": np.abs(learned_dbm - true_dbm)[:, k],
                "power_mw": stacked["user_power_mw"][drawn],
                "throughput_bps_hz": stacked["user_throughput_bps_hz"][drawn],
            }
            means = {key: _plain(values.mean()) for key, values in figures.items()}
            yield {"name": case.user_names[int(index)], "receiver": receiver} | means


def _plain(value: Any) -> float | int | None:
    """Return a number to six figures, and None for one that does not exist."""
    if not math.isfinite(number := float(value)):
        return None
    return int(number) if number.is_integer() else float(f"{number:.6g}")


def _curve_rows(outcome: Outcome) -> Iterator[Row]:
    label = {key: outcome.summary[key] for key in ("users", "protection", "method")}
    for point, step in enumerate(curve_steps(outcome.case.steps).tolist()):
        yield (
            label
            | {"step": step}
            | {
                name + suffix: _plain(values[point])
                for name, curve in outcome.curves.items()
                for suffix, values in zip(("", "_low", "_high"), curve, strict=True)
            }
        )


def _write_csv(path: Path, rows: Iterable[Row], encoding: str = "utf-8") -> None:
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        for number, row in enumerate(rows):
            if number == 0:
                writer.writerow(row)
            writer.writerow(as_text(v) if isinstance(v, str) else v for v in row.values())


def write_tables(folder: Path, outcomes: Sequence[Outcome], complete: bool) -> None:
    """Write summary.json, summary.csv, runs.csv, users.csv and curves.csv."""
    summaries = [outcome.summary for outcome in outcomes]
    users = [row for outcome in outcomes for row in outcome.users]
    document = {
        "version": __version__,
        "complete": complete,
        "cases": [asdict(case) for case in dict.fromkeys(outcome.case for outcome in outcomes)],
        "summary": summaries,
        "users": users,
    }
    (folder / "summary.json").write_text(json.dumps(document, indent=1, allow_nan=False) + "\n")
    _write_csv(folder / "summary.csv", summaries)
    _write_csv(folder / "runs.csv", (row for outcome in outcomes for row in outcome.runs))
    # Without the byte order mark, Excel would garble the accents in names.
    _write_csv(folder / "users.csv", users, encoding="utf-8-sig")
    _write_csv(folder / "curves.csv", (row for outcome in outcomes for row in _curve_rows(outcome)))
