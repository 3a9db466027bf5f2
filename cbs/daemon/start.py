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
from cbs.station.machine import Station
from cbs.station.observer import Observer
from cbs.station.records import Record

log = structlog.get_logger()


def build_machine(config: StationConfig, state: StateDir) -> Observer:
    """Return the machine, with the run's first records waiting in it."""
    settings, rules = config.settings, config.bounds
    machine: Observer
    if rules.observe_only:
        # An observer neither uses nor changes the belief in the journal.
        if state.journal_path.exists():
            with Journal(state.journal_path) as journal:
                journal.check()
        machine = Observer(rules, time.monotonic())
    else:
        old = recall(state.journal_path, time.time())
        memory, kept = adapt(
            old.memory if old else None, settings.su, settings.learner, rules, config.protected()
        )
        log.info(kept, **({"downtime_s": round(old.downtime_s)} if old else {}))
        old_lease_s = old.checkpoint["lease_s"] if old else 0.0
        epoch = secrets.token_hex(8)
        machine = Station(
            rules, settings.su, memory, epoch, time.monotonic(), state.mutes(), old_lease_s
        )
    start = {
        "version": __version__,
        "config": config.effective(),
        "rules": asdict(rules) | {"allowed": rules.allowed},
        "seed": settings.learner.seed,
    }
    started_s = machine.records[0].time_s if machine.records else time.monotonic()
    machine.records.insert(0, Record("start", started_s, start))
    return machine
