"""Users' own gains and loss curves, from CSV files."""

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cbs.csvfile import Table, read_table
from cbs.errors import InputError
from cbs.sim.experiment import MAX_LEVEL_DBM

Curve = tuple[tuple[float, ...], tuple[float, ...]]
"""Loads in dB over the threshold, rising, and the share of packets lost at each."""

_NAMES = ("name", "su", "user")
_AXES = ("load_db", "snr_db", "sinr_db")
_LOSSES = ("loss", "per", "bler")


class Gains(NamedTuple):
    """What a gains file holds."""

    users: tuple[str, ...] = ()
    receivers: tuple[str, ...] = ()
    """Empty if the file has no such column."""
    limits_dbm: tuple[float, ...] = ()
    """Every user's limit at the first receiver, then at the second, and so on."""


def read_gains(path: Path) -> Gains:
    """Read a file with a row for each user, or for each pair of a user and a receiver."""
    table = read_table(path, [("limit_dbm", "gain_per_mw")], [*_NAMES, "receiver"])
    limits_dbm = _limits_dbm(table)
    names = next((table.cells[column] for column in _NAMES if column in table), None)
    if "receiver" not in table:
        given = names or [""] * len(limits_dbm)
        return Gains(tuple(name or f"su{i + 1}" for i, name in enumerate(given)), (), limits_dbm)
    if names is None:
        raise InputError(f"{path}: has a receiver column; expected a name column for the users too")
    at = table.cells["receiver"]
    # Names that differ only in letter case are one name, unless the file is whole without that.
    if len(set(names)) * len(set(at)) != len(at):
        names, at = _one_spelling(names), _one_spelling(at)
    pairs: dict[tuple[str, str], float] = {}
    for row, pair in enumerate(zip(at, names, strict=True)):
        if pair in pairs:
            raise InputError(
                f"{table.place(row, 'receiver')} again for {pair[1]!r}; expected one row for the pair"
            )
        pairs[pair] = limits_dbm[row]
    users, receivers = tuple(dict.fromkeys(names)), tuple(dict.fromkeys(at))
    for receiver, user in product(receivers, users):
        if (receiver, user) not in pairs:
            raise InputError(
                f"{path}: has no row for {user!r} at the receiver {receiver!r}; expected one for "
                "every pair, with a high limit where the user cannot reach the receiver"
            )
    return Gains(users, receivers, tuple(pairs[pair] for pair in product(receivers, users)))


def _one_spelling(names: list[str]) -> list[str]:
    """Return each name in the letter case in which it first appears."""
    first: dict[str, str] = {}
    return [first.setdefault(name.casefold(), name) for name in names]


def _limits_dbm(table: Table) -> tuple[float, ...]:
    column = next(iter(table.cells))
    limits_dbm = table.numbers(column)
    if column == "gain_per_mw":
        limits_dbm = [-10 * math.log10(gain) if gain > 0 else math.inf for gain in limits_dbm]
    for row, limit_dbm in enumerate(limits_dbm):
        if abs(limit_dbm) > MAX_LEVEL_DBM:
            raise InputError(
                f"{table.place(row, column)}; expected a limit within ±{MAX_LEVEL_DBM:g} dBm, or a "
                "gain above 0 that is divided by the primary's threshold in mW"
            )
    return tuple(limits_dbm)


def read_curve(path: Path) -> Curve:
    """Return a loss curve, smoothed until it never falls, and moved to lose half at 0 dB."""
    table = read_table(path, [_AXES, _LOSSES])
    axis, loss = (next(name for name in names if name in table) for names in (_AXES, _LOSSES))
    levels_db, losses = table.numbers(axis), table.numbers(loss)
    seen = set()
    for row, level_db in enumerate(levels_db):
        if not 0 <= losses[row] <= 1:
            raise InputError(
                f"{table.place(row, loss)}; expected 0 to 1, or a number with a % sign"
            )
        if abs(level_db) > MAX_LEVEL_DBM:
            raise InputError(f"{table.place(row, axis)}; expected at most ±{MAX_LEVEL_DBM:g} dB")
        if level_db in seen:
            raise InputError(f"{table.place(row, axis)} again; expected the rows of one curve only")
        seen.add(level_db)
    # Where interference outweighs noise, a dB more of it is a dB less of SNR.
    loads_db = np.array(levels_db) * (1 if axis == "load_db" else -1)
    order = loads_db.argsort()
    rising = isotonic_regression(np.array(losses)[order]).x
    if not rising[0] < 0.5 <= rising[-1]:
        trend = "rise" if axis == "load_db" else "fall"
        raise InputError(
            f"{path}: {loss} does not {trend} through 0.5 as {axis} grows; it must, since a limit "
            "is the power at which half the packets are lost"
        )
    half_db = crossing(loads_db[order].tolist(), rising.tolist(), 0.5)
    return tuple((loads_db[order] - half_db).tolist()), tuple(rising.tolist())


def crossing(loads_db: Sequence[float], losses: Sequence[float], loss: float) -> float:
    """Return the load at which a curve that begins below `loss` first reaches it, or else ends.

    >>> crossing([-2.0, 0.0, 4.0, 5.0], [0.0, 0.0, 1.0, 1.0], 0.25)
    1.0
    """
    after = int(np.searchsorted(losses, loss))
    return float(np.interp(loss, losses[after - 1 : after + 1], loads_db[after - 1 : after + 1]))
