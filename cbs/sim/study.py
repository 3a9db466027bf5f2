"""An experiment from start to end: the runs that are missing, and then their statistics."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

from cbs.sim.baselines import Oracle
from cbs.sim.case import Case, cases
from cbs.sim.experiment import YARDSTICKS, Experiment
from cbs.sim.store import Store
from cbs.sim.summary import Outcome, summarise, write_tables
from cbs.sim.trial import Job, contender
from cbs.sim.workers import Finished


def _methods(experiment: Experiment, case: Case) -> Sequence[str]:
    """The default methods include some that protect only one receiver."""
    if case.receivers > 1 and "methods" not in experiment.model_fields_set:
        return ("track", *YARDSTICKS)
    return experiment.methods


def planned(experiments: Sequence[Experiment]) -> list[list[Job]]:
    """Return the runs of each method in each case. Raises InputError if any could not be made."""
    groups = [
        [Job(case, method, run) for run in range(experiment.runs)]
        for experiment in experiments
        for case in cases(experiment)
        for method in _methods(experiment, case)
    ]
    # This refuses bad arguments before any work, and compiles once for all the workers.
    for first, *_ in groups:
        contender(first, Oracle(first.case))
    return groups


class Study:
    """Experiments that share one folder of results."""

    def __init__(self, experiments: Sequence[Experiment], folder: Path) -> None:
        self._groups = planned(experiments)
        self._folder, self._store = folder, Store(folder)
        jobs = [job for group in self._groups for job in group]
        # In order of their numbers, so that an interrupted study has some runs of every method.
        self._missing = sorted((j for j in jobs if not self._store.load(j)), key=lambda j: j.run)
        self.total = len(jobs)
        self.done = self.total - len(self._missing)

    def run(self, start: Callable[[Sequence[Job]], Finished], progress: Callable[[], None]) -> None:
        """Make the runs that are not yet on disk, and keep each as it finishes."""
        if not self._missing:
            return
        with closing(start(self._missing)) as finished:
            for job, result in finished:
                self._store.save(job, result)
                self.done += 1
                progress()

    def write(self) -> list[Outcome]:
        """Write the tables of all the runs that have finished, and return their statistics."""
        outcomes = []
        for group in self._groups:
            results = {job.run: result for job in group if (result := self._store.load(job))}
            if results:
                outcomes.append(summarise(group[0].case, group[0].method, results))
        if outcomes:
            write_tables(self._folder, outcomes, complete=self.done == self.total)
        return outcomes
