"""A run's output folder: claiming it, and writing and reading its files."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from lightning.pytorch import Callback, Trainer

from torchbobw import _storage
from torchbobw.policies import checkpoint
from torchbobw.training import settings, sharding
from torchbobw.training.dashboard import EVENTS_SUFFIX, DashboardLogger
from torchbobw.training.module import BanditModule
from torchbobw.training.options import CHECKPOINT, CONFIG, SUMMARY

_FILES = (SUMMARY, CHECKPOINT, CONFIG)


class Folder(Callback):
    """Keeps a run's folder up to date. The checkpoint is the record: the other files follow from it."""

    def __init__(self, path: str | os.PathLike[str], checkpoint_seconds: float) -> None:
        self.path = Path(path).expanduser()
        self.logger = DashboardLogger(self.path)
        self._seconds = checkpoint_seconds

    @contextmanager
    def claim(self, module: BanditModule, resume: bool, overwrite: bool) -> Iterator[None]:
        """Lock the folder, restore the module if asked to, and write the first files."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, and the output needs a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"{self.path} is in use by another run: wait for it, or choose another folder"
            ) from None
        try:
            self._prepare(module, resume, overwrite)
            yield
        finally:
            lock.release()

    def _prepare(self, module: BanditModule, resume: bool, overwrite: bool) -> None:
        events = sorted(self.path.glob(f"events.out.tfevents.*{EVENTS_SUFFIX}"))
        found = [self.path / name for name in _FILES if (self.path / name).exists()] + events
        restoring = resume and self.path / CHECKPOINT in found
        if restoring:
            self._restore(module)
        elif resume and found:
            # A run that was killed as it began has left its configuration and nothing else.
            if found != [self.path / CONFIG] or not found[0].read_bytes().startswith(
                settings.HEADER.encode()
            ):
                raise ValueError(
                    f"{self.path} has no {CHECKPOINT} to resume from: start again with overwrite"
                )
        elif found and not overwrite:
            raise ValueError(
                f"{self.path} already holds {found[0].name}: choose another folder, or give resume "
                "(--resume) or overwrite (--overwrite)"
            )
        self._config = settings.to_yaml(settings.of_run(module.policy, module.env, module._plan))
        drafts = [draft for name in _FILES for draft in self.path.glob(f".{name}.*.tmp")]
        # In this order, a kill at any moment leaves a folder that can be resumed.
        for stale in [
            self.path / SUMMARY,
            *events,
            *drafts,
            *([] if restoring else [self.path / CHECKPOINT]),
        ]:
            stale.unlink(missing_ok=True)
        _storage.write_text(self.path / CONFIG, self._config)
        self._saved = module.played
        if not restoring:
            self._write(module)

    def _restore(self, module: BanditModule) -> None:
        path = self.path / CHECKPOINT
        content = _storage.read_checkpoint(path)
        run = content.get("run")
        if not isinstance(run, dict) or not isinstance(run.get("state"), dict) or "policy" not in content:
            raise ValueError(f"{path} is not a run's checkpoint, so there is nothing to resume")
        module._check_same(run.get("settings"), os.fspath(path))
        try:
            for name, part in _parts(module).items():
                part.load_state_dict(run["state"][name])
            checkpoint.restore(content["policy"], into=module.policy)
        except (KeyError, RuntimeError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{path} does not fit this run: part of its state is missing or different"
            ) from error

    def _write(self, module: BanditModule) -> None:
        state = {name: dict(part.state_dict()) for name, part in _parts(module).items()}
        run = {"settings": module._identity(), "state": state}
        _storage.write_checkpoint(
            self.path / CHECKPOINT, {"policy": checkpoint.snapshot(module.policy), "run": run}
        )

    def write_summary(self, summary: dict[str, Any]) -> None:
        _storage.write_text(self.path / SUMMARY, json.dumps(summary, indent=2, default=_plain) + "\n")

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.logger.log_text("config", self._config)
        self.logger.log_text("world", pl_module.env.describe())
        for point, step in enumerate(pl_module._history.steps):
            self.logger.log_metrics(pl_module._history.scalars(point), step)
        self._due = time.monotonic() + self._seconds

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        due = time.monotonic() >= self._due
        if any(sharding.exchange(due)) if trainer.world_size > 1 else due:
            self._save(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module)

    def _save(self, trainer: Trainer, module: BanditModule) -> None:
        if module.played != self._saved:
            with module._whole():
                if trainer.is_global_zero:
                    self._write(module)
        self._saved, self._due = module.played, time.monotonic() + self._seconds


def _plain(value: Any) -> Any:
    """A user's world may put tensors or NumPy numbers in its summary."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _parts(module: BanditModule) -> dict[str, Any]:
    return {"env": module.env, "regret": module._meter, "arms": module._tally, "history": module._history}
