"""``compare``: plan the cells, play those that are missing, and write what follows from them."""

import hashlib
import os
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from torchbobw import _checks
from torchbobw.experiments import (
    _cells,
    _cluster,
    _figures,
    _processes,
    _report,
    _statistics,
    _study,
    _worker,
)
from torchbobw.experiments._cells import Cell
from torchbobw.experiments._comparison import Comparison
from torchbobw.experiments._folder import Folder, slug
from torchbobw.experiments._study import Study
from torchbobw.experiments._worker import Outcome

# About as many batches as are played in the time that a new process takes to import torch and Lightning.
_START_UP = 5_000


def compare(
    study: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Comparison:
    """Run every policy of a study in every world, and write tables, figures and a report.

    Cells that ``out`` already holds are not run again. One that fails is listed in ``failures`` and the
    others are kept.

    Args:
        study: The path of a study's YAML file, or the same as a dict.
        out: The study's folder: new, empty, or that of an earlier call.
        workers: The number of local processes, or 0 to run in this one. By default up to one a core.
        scheduler: The address of a Dask scheduler, to run on its cluster.
        overwrite: Run every cell again, and allow a folder that holds other files.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: If the study or the folder is unfit. Nothing has then been run or written.
    """
    if workers is not None:
        workers = _checks.integer("workers", workers, 0)
        if scheduler is not None:
            raise ValueError("give workers or scheduler, not both: a cluster has its own workers")
    checked = _study.read(study)
    folder = Folder(out, overwrite)
    with ExitStack() as stack:
        stack.enter_context(_cells.importing_from(checked.folder, Path.cwd()))
        cells = _cells.plan(checked)
        distinct = {cell.key: cell for cell in cells}
        outcomes = {} if overwrite else {key: kept for key in distinct if (kept := folder.load(key))}
        reused = sum(cell.key in outcomes for cell in cells)
        missing = [cell for key, cell in distinct.items() if key not in outcomes]
        arrivals = stack.enter_context(closing(_start(missing, workers, scheduler, stack)))
        folder.claim()
        for cell in missing:
            folder.forget(cell.key)
        bar = stack.enter_context(_bar(progress and bool(missing)))
        task = bar.add_task("", total=len(distinct), completed=len(outcomes))
        for key, outcome in arrivals:
            outcomes[key] = outcome
            if "error" not in outcome:
                folder.keep(key, outcome)
            bar.advance(task)
            if progress and not bar.console.is_terminal and not bar.console.is_jupyter:
                state = "FAILED" if "error" in outcome else "done"
                bar.console.out(f"{len(outcomes)}/{len(distinct)} {state}: {distinct[key]}", highlight=False)
    return _conclude(checked, {cell: outcomes[cell.key] for cell in cells}, folder, reused)


def _start(
    cells: list[Cell], workers: int | None, scheduler: str | None, stack: ExitStack
) -> Generator[tuple[str, Outcome], None, None]:
    """Choose where the cells run. None begins until the first outcome is asked for."""
    cells = sorted(cells, key=_batches, reverse=True)  # so that no long cell is left to run alone at the end
    if cells and scheduler is not None:
        return _cluster.run(_cells.pack(cells), stack.enter_context(_cluster.connect(scheduler)))
    if workers is None:
        useful = min(_processes.cores(), len(cells), round(sum(map(_batches, cells)) / _START_UP))
        useful = useful if all(cell.job.accelerator == "cpu" for cell in cells) else min(useful, 1)
        # Users' own code always gets a process of its own, which it is free to crash.
        workers = max(useful, 1) if useful or any(cell.own_modules for cell in cells) else 0
    if workers:
        return _processes.run(_cells.pack(cells), workers)
    return ((cell.key, _worker.play(cell.world, cell.job)) for cell in cells)


def _batches(cell: Cell) -> float:
    """A rough cost: a batch costs about the same at any size, until it holds thousands of rounds in all."""
    rounds, size = cell.job.rounds, cell.job.batch_size
    batches = rounds / size if size else rounds / 64 + min(rounds, 100)
    return batches + rounds * (cell.job.kwargs.get("replicas") or 1) / 2_000


def _bar(shown: bool) -> Progress:
    console = Console(stderr=True)
    shown = shown and (console.is_terminal or console.is_jupyter)
    columns = ("Cells", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return Progress(*columns, console=console, transient=True, disable=not shown)


def _conclude(study: Study, outcomes: dict[Cell, Outcome], folder: Folder, reused: int) -> Comparison:
    runs = {cell: outcome for cell, outcome in outcomes.items() if "error" not in outcome}
    failures = [
        (f"{cell}: {outcome['error']}", outcome["traceback"])
        for cell, outcome in outcomes.items()
        if cell not in runs
    ]
    grids = list(dict.fromkeys(column for cell in outcomes for column in cell.values))
    frames = {
        "results": _statistics.results(runs, grids),
        "summary": _statistics.summary(runs, grids),
        "differences": _statistics.differences(runs, grids),
    }
    baseline = next(cell.policy_label for cell in outcomes if cell.policy == study.baseline)
    differences = _statistics.against_baseline(runs, baseline)
    table, notes = _report.rows(runs, differences, baseline), _report.notes(runs)
    pictures = _figures.draw(runs, differences, grids, study.off_scale)

    files = {f"{name}.csv": _statistics.csv(frame) for name, frame in frames.items()}
    for picture in pictures:
        files |= {f"figures/{picture.name}.png": picture.png, f"figures/{picture.name}.pdf": picture.pdf}
    for cell, outcome in runs.items():
        for index, events in enumerate(outcome["events"]):
            name = f"events.out.tfevents.{index}.{hashlib.sha256(events).hexdigest()[:12]}"
            files[f"tensorboard/{slug(cell.env_label)}/{slug(cell.policy_label)}/{name}"] = events
    files["report.html"] = _report.page(
        study, list(outcomes), pictures, table=table, notes=notes, failures=failures, baseline=baseline
    )
    folder.publish(files)
    return Comparison(
        **frames,
        failures=[line for line, _ in failures],
        notes=notes,
        computed=len(runs) - reused,
        reused=reused,
        out=folder.path,
        _table=_report.text(study, table),
        _brief_notes=_report.notes(runs, brief=True),
    )
