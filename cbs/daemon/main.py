"""The station's life: one run, and another after each reload that needs it."""

from contextlib import ExitStack

import structlog

from cbs.config.loading import StationConfig
from cbs.daemon.run import Run
from cbs.daemon.state_dir import StateDir
from cbs.errors import InputError
from cbs.service import Notifier, Signals
from cbs.station.status import Status
from hw.errors import SettingError

log = structlog.get_logger()


def run_station(config: StationConfig, signals: Signals, notifier: Notifier) -> Status:
    """Run until stopped, or until a recording ends, and return the last snapshot."""
    fallback: StationConfig | None = None
    failed_reload = ""
    with StateDir(config.settings.state_dir, create=True) as state:
        state.lock()
        log.info("starting; the first start on a machine compiles for up to a minute")
        while True:
            with ExitStack() as stack:
                try:
                    run = Run(config, state, notifier, stack)
                except (InputError, SettingError) as error:
                    if fallback is None:
                        raise
                    log.error("reload failed; the old configuration stays", error=str(error))
                    config, fallback, failed_reload = fallback, None, str(error)
                    continue
                if failed_reload:
                    # The last run recorded the reload as done.
                    run.record_aside(
                        "operator", {"action": "reload", "su": None, "error": failed_reload}
                    )
                    failed_reload = ""
                run.run(signals)
                status = run.status()
            if run.reloader.successor is None or signals.stop:
                return status
            config, fallback = run.reloader.successor, run.reloader.config
