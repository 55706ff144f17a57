import os
import signal
import sys
import warnings

import psutil
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from run_support import After, assert_same_folder, pair, scalars

import torchbobw as tb

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="relies on fork"),
    pytest.mark.filterwarnings("ignore:γ_t"),
]
QUIET = {"log_points": 6, "progress": False}


@pytest.mark.parametrize(
    ("kind", "world"),
    [(tb.Guarded, tb.envs.Adaptive), (tb.BoBWRealFTRL, tb.envs.Corrupted), (tb.LinTS, tb.envs.Switching)],
)
def test_two_processes_give_the_replicas_of_one(kind, world, tmp_path, capfd):
    (alone, env), (split, _) = (pair(kind, world, 50, replicas=3, dtype=torch.float64) for _ in range(2))
    one = tb.run(alone, env, log_dir=tmp_path / "one", **QUIET)
    variables = dict(os.environ)
    two = tb.run(split, env, log_dir=tmp_path / "two", devices=2, **QUIET)

    assert capfd.readouterr() == ("", "") and dict(os.environ) == variables
    assert len(set(two.regret.tolist())) == 3 and two.notes == one.notes
    torch.testing.assert_close(two.curves, one.curves)
    torch.testing.assert_close(two.regret, one.regret)
    torch.testing.assert_close(split.state_dict(), alone.state_dict())
    torch.testing.assert_close(tb.load(tmp_path / "two" / "checkpoint.pt").state_dict(), alone.state_dict())
    torch.testing.assert_close(scalars(tmp_path / "two"), scalars(tmp_path / "one"))


def test_processes_stop_together_and_resume(tmp_path):
    def play(folder, **options):
        return tb.run(
            *pair(tb.Guarded, tb.envs.Adaptive, 50, 4), log_dir=tmp_path / folder, **QUIET, **options
        )

    def tell_parent(trainer, _):
        if trainer.global_rank == 1:
            os.kill(os.getppid(), signal.SIGINT)
            while trainer.callbacks[1].signum is None:
                os.sched_yield()

    play("whole", devices=2)
    with pytest.raises(KeyboardInterrupt):
        play("cut", devices=2, callbacks=[After(3, tell_parent)])
    assert 1 < tb.load(tmp_path / "cut" / "checkpoint.pt").rounds < 50
    play("cut", devices=2, resume=True, checkpoint_seconds=0)
    assert_same_folder(tmp_path / "whole", tmp_path / "cut")


def test_nothing_listens_beyond_loopback(tmp_path):
    def look(trainer, _):
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
        (tmp_path / str(trainer.global_rank)).write_text(" ".join(listening))

    tb.run(*pair(tb.Uniform, rounds=3), devices=2, callbacks=[After(1, look)], **QUIET)
    for rank in "01":
        assert set((tmp_path / rank).read_text().split()) <= {"127.0.0.1", "::1"}


def test_a_workers_error_or_death_reaches_the_caller():
    def fail(trainer, _):
        raise ValueError("a plain mistake")

    def die(trainer, _):
        os._exit(3)

    with pytest.raises(ValueError, match=r"^a plain mistake$"):
        tb.run(*pair(tb.Uniform), devices=2, callbacks=[After(1, fail)], **QUIET)
    with pytest.raises(ChildProcessError, match="exit code 3"):
        tb.run(*pair(tb.Uniform), devices=2, callbacks=[After(1, die)], **QUIET)


def test_state_that_cannot_be_split_is_refused():
    policy, env = pair(tb.Uniform)
    policy.register_buffer("shared", torch.zeros(7))
    with pytest.raises(ValueError, match=r"'shared'.*cannot be split"):
        tb.run(policy, env, devices=2)


class OverAFile(DDPStrategy):
    """Lightning's own DDP, wrapper and all, with no port opened to the network."""

    def setup_distributed(self):
        torch.set_num_threads(1)
        self.set_world_ranks()
        store = torch.distributed.FileStore(self.store, 2)
        torch.distributed.init_process_group("gloo", store=store, rank=self.global_rank, world_size=2)


def test_a_users_ddp_trainer_shards_and_checkpoints_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_PORT", "0")
    bandits = [tb.BanditModule(*pair(rounds=30, dtype=torch.float64), log_points=6) for _ in range(2)]
    expected = tb.run(*pair(rounds=30, dtype=torch.float64), **QUIET)
    strategy = OverAFile(start_method="fork")
    strategy.store = str(tmp_path / "store")
    quiet = {"accelerator": "cpu", "max_epochs": 1, "logger": False, "enable_progress_bar": False}
    saver = ModelCheckpoint(tmp_path / "saved", "{step}", every_n_train_steps=4)
    Trainer(devices=2, strategy=strategy, callbacks=[saver], **quiet).fit(bandits[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        single = Trainer(enable_checkpointing=False, **quiet)
        single.fit(bandits[1], ckpt_path=tmp_path / "saved" / "step=4.ckpt")
    for bandit in bandits:
        torch.testing.assert_close(bandit.result().curves, expected.curves)
