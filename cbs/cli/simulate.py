"""`cbs simulate`: compare learning methods in simulation."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from os.path import expanduser
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from cbs.config.kinds import of_kind
from cbs.errors import InputError, missing_extra
from cbs.files import read_toml
from cbs.settings import validate
from cbs.sim import paper, text, workers
from cbs.sim.experiment import Experiment
from cbs.sim.study import Study, planned

_MAX_WORKERS = 1024
_QUICK_DIVISOR = 5
_MOST_USER_ROWS = 100
"""A longer table of users is only written to its file."""
_SHAPES: dict[str, dict[str, Any]] = {
    "methods": {"nargs": "+", "metavar": "NAME"},
    "users": {"nargs": "+", "metavar": "N"},
    "protection": {"nargs": "+", "metavar": "ALPHA"},
    "traffic": {"nargs": "+", "metavar": "PART"},
    "find_ranges": {"action": "store_const", "const": True},
    "true_range_dbm": {"nargs": 2, "metavar": ("LOW", "HIGH")},
    "limit_range_dbm": {"nargs": 2, "metavar": ("LOW", "HIGH")},
    "topology": {"metavar": "uniform|ring"},
    "feedback": {"metavar": "curve|exact"},
    "gains": {"metavar": "FILE"},
    "loss_curve": {"metavar": "FILE"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's own flags, and one for each key of an experiment."""
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="an experiment's file; flags override it")
    add(
        "--paper",
        action="store_true",
        help=f"redraw the paper's figures from {paper.RUNS} runs, and print its table; of the keys, it "
        f"takes only {', '.join(paper.OPEN_KEYS)}",
    )
    add("--quick", action="store_true", help="make a fifth of the runs")
    add(
        "--out",
        type=Path,
        default="results",
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--workers",
        type=int,
        metavar="N",
        help=f"local processes, up to {_MAX_WORKERS} (default: one for each core)",
    )
    where("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, with the `dask` extra")
    group = parser.add_argument_group("settings, which are also the keys of the TOML file")
    for key, field in Experiment.model_fields.items():
        default = (
            " ".join(map(str, field.default)) if type(field.default) is tuple else field.default
        )
        hint = f"{field.description}{'' if default in (None, '') else f' Default: {default}'}"
        group.add_argument(
            f"--{key.replace('_', '-')}", help=hint, **_SHAPES.get(key, {"metavar": "X"})
        )


def _keys_in(tables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the keys of an experiment's file, with its paths taken from its folder."""
    given = of_kind("an experiment", tables, path)
    for key in ("gains", "loss_curve"):
        if isinstance(given.get(key), str):
            given[key] = path.parent / expanduser(given[key])  # noqa: PTH111 (it never raises)
    return given


def check_file(tables: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the settings of an experiment's file, if it could be run."""
    experiment = validate(Experiment, _keys_in(tables, path), f"{path}: ")
    try:
        planned([experiment])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return experiment.model_dump(mode="json")


def _experiments(args: argparse.Namespace) -> list[Experiment]:
    flags = {k: v for k in Experiment.model_fields if (v := getattr(args, k)) is not None}
    given, place = {}, ""
    if args.config:
        place = f"{args.config}{' with these flags' if flags else ''}: "
        given = _keys_in(read_toml(args.config), args.config)
    given |= flags
    if args.paper and (fixed := [key for key in given if key not in paper.OPEN_KEYS]):
        raise InputError(
            f"--paper sets {fixed[0]} itself; it takes only {', '.join(paper.OPEN_KEYS)}"
        )
    bases = paper.settings() if args.paper else [{}]
    experiments = [validate(Experiment, base | given, place) for base in bases]
    if args.quick:
        return [e.model_copy(update={"runs": -(-e.runs // _QUICK_DIVISOR)}) for e in experiments]
    return experiments


def _say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def _progress(study: Study) -> Iterator[Callable[[], None]]:
    """Show a bar on a terminal, and a line for each tenth in a log."""

    def log() -> None:
        if study.done * 10 // study.total > (study.done - 1) * 10 // study.total:
            _say(f"{study.done} of {study.total} runs")

    if not sys.stderr.isatty():
        yield log
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        yield partial(bar.advance, bar.add_task("runs", total=study.total, completed=study.done))


def run(args: argparse.Namespace) -> int:
    """Run the experiment, write its files and print its table."""
    count = workers.local_cores() if args.workers is None else args.workers
    if not 1 <= count <= _MAX_WORKERS:
        raise InputError(f"--workers is {count}; expected 1 to {_MAX_WORKERS}")
    experiments = _experiments(args)
    study = Study(experiments, args.out)
    if not (plotting := find_spec("matplotlib")):
        _say(f"Only the numbers will be written: {missing_extra('drawing them', 'plot')}")
    if study.done:
        _say(f"{study.done} of {study.total} runs are in {args.out} already")
    if args.scheduler:
        start = partial(workers.run_on_cluster, scheduler=args.scheduler)
    else:
        start = partial(workers.run_locally, workers=count)
    try:
        with _progress(study) as advance:
            study.run(start, advance)
    except KeyboardInterrupt:
        study.write()
        _say(f"{study.done} of {study.total} runs are kept in {args.out}; the same command goes on")
        raise
    outcomes = study.write()
    if plotting:
        from cbs.sim.plots import draw

        draw(args.out, outcomes, args.paper)
    print(text.beside_the_paper(outcomes) if args.paper else text.comparison(outcomes))
    if experiments[0].gains and sum(len(outcome.users) for outcome in outcomes) <= _MOST_USER_ROWS:
        print(f"\n{text.by_user(outcomes)}")
    _say(f"The results are in {args.out}")
    return 0
