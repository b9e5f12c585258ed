"""Many runs of many methods, as one table."""

import itertools
import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from joblib import Parallel, delayed

from .._utils.checks import check_type
from .._utils.docs import fill_doc
from .._utils.log import logger, progress_bar, verbose
from .._utils.typing import Verbose
from ..solvers.core.linalg import one_thread

Row = dict[str, Any]


@fill_doc
@verbose
def run_study(
    make_data: Callable[..., Any],
    methods: Mapping[str, Callable[[Any], Any]],
    score: Callable[[Any, Any], Mapping[str, Any]],
    grid: Mapping[str, Iterable[Any]],
    *,
    n_jobs: int | None = None,
    verbose: Verbose = None,
) -> list[Row]:
    """Run every method on every case of a grid, and score the results.

    Cases run through joblib, so ``joblib.parallel_config(backend="dask")`` sends them
    to a cluster. Each uses one BLAS thread, which makes the numbers the same for any
    ``n_jobs``; put the seeds in the grid.

    Parameters
    ----------
    make_data : callable
        ``make_data(**case)`` simulates or loads one case, which all methods share.
    methods : dict of callable
        By name: ``method(data)`` returns a result.
    score : callable
        ``score(data, result)`` returns a dict of measures.
    grid : dict of list
        The values of each argument of ``make_data``. A case is one combination.
    n_jobs : int | None
        The number of cases at a time, as in joblib.
    $verbose

    Returns
    -------
    table : list of dict
        One row for each case and method, ready for ``pandas.DataFrame``: the case,
        ``"method"``, the measures, and ``"failure"``. That is None, or the exception
        of a run that failed, whose measures are NaN. A measure with the name of another
        column, say ``"snr"``, gets the column ``"snr (score)"``.

    See Also
    --------
    mne_mixednorm.viz.plot_errors : A picture of the table.

    References
    ----------
    $mne2013

    Examples
    --------
    >>> def score(data, result):
    ...     return {"value": result}
    >>> table = run_study(lambda x: x, {"inverse": lambda x: 1 / x}, score, {"x": [2, 0]},
    ...                   verbose="error")
    >>> table[0]
    {'x': 2, 'method': 'inverse', 'value': 0.5, 'failure': None}
    >>> table[1]["failure"]
    'ZeroDivisionError: division by zero'
    """
    check_type("methods", methods, Mapping, "a dict of functions")
    check_type("grid", grid, Mapping, "a dict of lists")
    for name, function in [
        ("make_data", make_data),
        ("score", score),
        *methods.items(),
    ]:
        check_type(name, function, Callable, "a function")
    for name, values in grid.items():
        if name in ("method", "failure"):
            raise ValueError(f"grid must not use {name!r}, a column of the table.")
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"grid[{name!r}] must be a list of values, got {values!r}.")
    cases = [dict(zip(grid, v, strict=True)) for v in itertools.product(*grid.values())]
    jobs = (delayed(_run_case)(make_data, methods, score, case) for case in cases)
    runs = []
    with progress_bar(len(cases), "Cases") as bar:
        for rows in Parallel(n_jobs, return_as="generator")(jobs):
            runs += rows
            bar.update()
    blank = {key: float("nan") for _, measures, _ in runs for key in measures}
    failures = [failure for _, _, failure in runs if failure]
    if failures:
        logger.log(
            logging.WARNING,
            f"{len(failures)} of {len(runs)} runs failed, the first with {failures[0]}",
        )
    return [{**run, **blank, **measures, "failure": why} for run, measures, why in runs]


def _run_case(
    make_data: Callable, methods: Mapping[str, Callable], score: Callable, case: Row
) -> list[tuple[Row, Row, str | None]]:
    with one_thread():
        data, data_failure = _attempt(lambda: make_data(**case))
        runs = []
        for name, method in methods.items():
            measures, failure = (
                (None, data_failure)
                if data_failure
                else _attempt(lambda fit=method: dict(score(data, fit(data))))
            )
            run = {**case, "method": name}
            runs.append((run, _renamed(measures or {}, {*run, "failure"}), failure))
    return runs


def _renamed(measures: Row, taken: set[str]) -> Row:
    """Keep a measure from overwriting the column of its name."""
    renamed: Row = {}
    for name, value in measures.items():
        column = name
        while column in taken or (column != name and column in {*measures, *renamed}):
            column = f"{column} (score)"
        renamed[column] = value
    return renamed


def _attempt(work: Callable[..., Any]) -> tuple[Any, str | None]:
    try:
        return work(), None
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"
