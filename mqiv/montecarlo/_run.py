"""Running a study's replications, in local processes or on a Dask cluster."""

import inspect
import os
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

import mqiv
from mqiv._errors import suggestion
from mqiv._method.fit import installed_versions
from mqiv.datasets._simulate import whole_number
from mqiv.montecarlo._record import append, open_record, read_record
from mqiv.montecarlo._replication import Outcome, Settings, Task, replicate
from mqiv.montecarlo._study import Study
from superlearner import require

OPTIONS = ("learners", "n_folds", "n_repeats", "stabilize", "meta", "stacking", "clip", "device")
_DECISIVE_PACKAGES = ("mqiv", "numpy", "scipy", "scikit-learn", "xgboost", "lightgbm")
_ROWS_FOR_CHECKING = 5000


def run(
    design: str = "paper",
    sizes: int | Sequence[int] = 600,
    replications: int = 100,
    *,
    exclusion: bool | Sequence[bool] = (False, True),
    noise_covariates: int = 0,
    random_state: int = 0,
    record: str | os.PathLike[str] | None = None,
    n_jobs: int = -1,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Estimate on `replications` draws of `design`, at each of `sizes` and in each regime of `exclusion`.

    A replication's result depends on `random_state`, its size and its number, never on the workers or on what else is
    run.

    Parameters
    ----------
    design : str, default "paper"
        One of `mqiv.datasets.DESIGNS`.
    sizes : int or sequence of int, default 600
        The numbers of rows.
    replications : int, default 100
        The draws at each size.
    exclusion : bool or sequence of bool, default (False, True)
        The regimes: True where the exclusion restriction holds, False where it does not.
    noise_covariates : int, default 0
        How many uniform columns noise1, noise2, ... to add, which affect nothing.
    random_state : int, default 0
        The study's seed.
    record : path, optional
        A file that keeps each replication as it finishes. A rerun computes only those that it lacks.
    n_jobs : int, default -1
        The local processes; -1 for one a core. Each runs one replication at a time.
    client : dask.distributed.Client, optional
        A cluster to run the replications on, in place of local processes.
    progress : bool, optional
        Whether to show a progress bar; by default, on a terminal.
    **options : dict
        For `mqiv.estimate`: learners, n_folds, n_repeats, stabilize, meta, stacking, clip and device.

    Returns
    -------
    Study
        Every replication. Any that failed are kept with their errors, and give a RuntimeWarning.

    Examples
    --------
    >>> from mqiv import montecarlo
    >>> study = montecarlo.run("paper", 1000, 2, exclusion=False, record="study.jsonl", n_jobs=1, learners=["linear"])
    >>> study.tidy().index.names
    FrozenList(['exclusion', 'n', 'estimator'])
    >>> len(montecarlo.read("study.jsonl").outcomes)
    2
    """
    chosen_sizes = sorted({whole_number(each, "Each size", 1) for each in np.ravel(np.array(sizes, dtype=object))})
    regimes = sorted(set(np.ravel(exclusion).tolist()))
    if not chosen_sizes:
        raise ValueError("There are no sizes. Give at least one number of rows.")
    if not regimes or not all(isinstance(each, bool) for each in regimes):
        raise ValueError(f"exclusion must be False, True or (False, True), not {exclusion!r}.")
    if n_jobs != -1:
        whole_number(n_jobs, "n_jobs, unless it is -1,", 1)
    cells = [(number, n) for number in range(whole_number(replications, "replications", 1)) for n in chosen_sizes]
    settings = _checked_settings(design, noise_covariates, random_state, options)

    done = {each.key: each for each in ([] if record is None else open_record(Path(record), settings))}
    tasks = [Task(*cell, left) for cell in cells if (left := tuple(r for r in regimes if (*cell, r) not in done))]
    finished = _locally(settings, tasks, n_jobs) if client is None else _on_cluster(settings, tasks, client)
    with closing(finished), _progress_bar(len(cells), len(cells) - len(tasks), progress) as bar:
        for outcomes in finished:
            if record is not None:
                append(Path(record), outcomes)
            done.update((each.key, each) for each in outcomes)
            bar.update()

    study = Study(settings, tuple(done[*cell, regime] for cell in cells for regime in regimes))
    if errors := [each.error for each in study.outcomes if each.error]:
        message = f"{len(errors):,} of {len(study.outcomes):,} replications failed, the first with {errors[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return study


def read(record: str | os.PathLike[str]) -> Study:
    """All that the file `record` holds so far; the study may still be running.

    Parameters
    ----------
    record : path
        The file that `run` was given as `record`.

    Returns
    -------
    Study
        The finished replications.
    """
    settings, outcomes = read_record(Path(record))
    if not outcomes:
        raise ValueError(f"{record} holds no finished replication yet. Run the study first.")
    return Study(settings, tuple(sorted(outcomes, key=lambda each: each.key)))


def _checked_settings(design: str, noise_covariates: int, random_state: int, options: dict[str, Any]) -> Settings:
    from mqiv._estimate import check

    for name in options:
        if name not in OPTIONS:
            raise ValueError(f"A study has no option {name!r}. {suggestion(name, OPTIONS)}")
    defaults = inspect.signature(mqiv.estimate).parameters
    settings = Settings(
        design,
        whole_number(noise_covariates, "noise_covariates", 0),
        whole_number(random_state, "random_state", 0),
        {name: options.get(name, defaults[name].default) for name in OPTIONS},
        {name: version for name, version in installed_versions().items() if name in _DECISIVE_PACKAGES},
    )
    # On an ample draw only a bad option can fail, and it should do so now, not in every replication.
    data = settings.draw(_ROWS_FOR_CHECKING, False, 0)
    check(data, **data.attrs["roles"], **settings.options)
    return settings


def _progress_bar(total: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    return tqdm(total=total, initial=done, unit="draw", leave=False, disable=None if progress is None else not progress)


def _locally(settings: Settings, tasks: list[Task], n_jobs: int) -> Generator[list[Outcome], None, None]:
    from joblib import Parallel, delayed

    pool = Parallel(n_jobs if len(tasks) > 1 else 1, backend="loky", batch_size=1, return_as="generator_unordered")
    yield from pool(delayed(replicate)(settings, task) for task in tasks)


def _on_cluster(settings: Settings, tasks: list[Task], client: Any) -> Generator[list[Outcome], None, None]:
    waiting = iter(tasks)
    running: set[Any] = set()
    completed = require("distributed", "dask").as_completed(loop=client.loop)
    try:
        while True:
            # A short queue keeps the work in order, so that an interrupted study has every size.
            room = 4 * max(len(client.nthreads()), 1) - len(running)
            for task in islice(waiting, max(room, 0)):
                future = client.submit(replicate, settings, task, pure=False)
                running.add(future)
                completed.add(future)
            if not running:
                return
            for future in completed.next_batch():
                running.remove(future)
                yield future.result()
    finally:
        client.cancel(list(running))
