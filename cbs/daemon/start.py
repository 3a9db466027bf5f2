"""Building a run's state machine from the configuration and the journal."""

import secrets
import time
from dataclasses import asdict

import structlog

from cbs import __version__
from cbs.config.loading import StationConfig
from cbs.daemon.state_dir import StateDir
from cbs.journal.reader import Journal
from cbs.journal.resume import adapt, recall
from cbs.station.interface import Machine
from cbs.station.machine import Station
from cbs.station.observer import Observer
from cbs.station.records import Record

log = structlog.get_logger()


def build_machine(config: StationConfig, folder: StateDir) -> Machine:
    """Return the machine, which takes up what the journal holds."""
    settings, bounds = config.settings, config.bounds
    if bounds.observe_only:
        # An observer neither uses nor changes the belief in the journal.
        if folder.journal_path.exists():
            with Journal(folder.journal_path) as journal:
                journal.check()
        return Observer(bounds, time.monotonic())
    old = recall(folder.journal_path, time.time(), config.settings.learner.method)
    state, kept = adapt(
        old.state if old else None, settings.su, settings.learner, bounds, config.protected()
    )
    log.info(kept, **({"downtime_s": round(old.downtime_s)} if old else {}))
    old_lease_s = old.checkpoint["lease_s"] if old else 0.0
    epoch = secrets.token_hex(8)
    return Station(bounds, settings.su, state, epoch, time.monotonic(), folder.mutes(), old_lease_s)


def start_record(config: StationConfig, now_s: float) -> Record:
    """Return the record that says what a run is."""
    start = {
        "version": __version__,
        "config": config.effective(),
        "rules": asdict(config.bounds) | {"allowed": config.bounds.allowed},
        "seed": config.settings.learner.seed,
    }
    return Record("start", now_s, start)


def first_records(config: StationConfig, machine: Machine) -> list[Record]:
    """Return the records with which a run begins."""
    now_s = time.monotonic()
    return [start_record(config, now_s), *machine.checkpoint(False, now_s).records]
