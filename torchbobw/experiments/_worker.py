"""Playing one cell, and the process that plays the cells it is sent."""

import os
import pickle
import queue
import shutil
import sys
import tempfile
import threading
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NoReturn

from torchbobw import __version__

Outcome = dict[str, Any]
"""Plain data: a run's results, or ``error`` and ``traceback``."""


@dataclass(frozen=True)
class Job:
    """How to build a policy for a world, and how to run it."""

    policy: type
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    rounds: int
    batch_size: int | None
    accelerator: str
    version: str = __version__


def failure(error: str, details: str = "") -> Outcome:
    return {"error": " ".join(error.split()), "traceback": details}


def _failed(error: BaseException) -> Outcome:
    return failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def play(env: Any, job: Job, scratch: str | None = None) -> Outcome:
    """Run a cell on one thread, so that its sums are added in the same order wherever it runs."""
    import torch

    from torchbobw.training import run

    if job.version != __version__:
        return failure(
            f"the worker has torchbobw {__version__} and the study {job.version}: install the same"
        )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        policy = job.policy(env.problem(job.rounds), *job.args, **job.kwargs)
        with (
            tempfile.TemporaryDirectory(prefix="torchbobw-", dir=scratch) as folder,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "γ_t ")  # it is among the notes, which the study shows once
            options: dict[str, Any] = {"batch_size": job.batch_size, "accelerator": job.accelerator}
            result = run(policy, env, job.rounds, log_dir=folder, progress=False, **options)
            events = [file.read_bytes() for file in sorted(Path(folder).rglob("events.out.tfevents.*"))]
        if result.rounds != job.rounds:
            return failure(f"the run was stopped after {result.rounds:,} of {job.rounds:,} rounds")
        if not (result.regret.isfinite().all() and result.mean_loss.isfinite().all()):
            return failure("the regret or the mean loss is not finite")
        return {
            "regret": result.regret.tolist(),
            "mean_loss": result.mean_loss.tolist(),
            "steps": [int(step) for step in result.steps],
            "curve": result.curves["regret/cumulative"].tolist(),
            "notes": [str(note) for note in result.notes],
            "events": events,
        }
    except Exception as error:
        return _failed(error)
    finally:
        torch.set_num_threads(threads)


def serve() -> NoReturn:
    """Answer each pickled (world, job) on standard input with a pickled outcome on standard output."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a user's class prints must not fall among the answers
    scratch = sys.argv[1]
    inbox: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox, scratch), daemon=True).start()
    while True:
        world, job = inbox.get()
        try:
            outcome = play(pickle.loads(world), pickle.loads(job), scratch)
        except (Exception, SystemExit) as error:
            outcome = _failed(error)
        sys.stdout.flush()
        pickle.dump(outcome, answers)
        answers.flush()


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[tuple[bytes, bytes]]", scratch: str) -> None:
    # The pipe closes when the parent ends, however it ends, and then so does this process, even mid-cell.
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)
