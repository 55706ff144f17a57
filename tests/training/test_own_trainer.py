import csv
import warnings
from datetime import timedelta

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from run_support import assert_identical, pair, scalars

import torchbobw as tb
from torchbobw.training import DashboardLogger, RoundProgressBar

pytestmark = pytest.mark.filterwarnings("ignore:GPU available but not used", "ignore:.*LeafSpec")


def module(rounds=60, **options):
    return tb.BanditModule(*pair(world=tb.envs.Adaptive, rounds=rounds, **options), log_points=10)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "max_epochs": 1}
    return Trainer(accelerator="cpu", devices=1, enable_model_summary=False, **quiet | options)


@pytest.fixture(scope="module")
def whole():
    return tb.run(*pair(world=tb.envs.Adaptive, rounds=60), log_points=10, progress=False)


def test_a_default_trainer_plays_the_run_and_stops(whole, tmp_path):
    bandit = module()
    fit = Trainer(accelerator="cpu", devices=1, max_epochs=-1, default_root_dir=tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "GPU available")
        fit.fit(bandit, tb.RoundStream(bandit))
    assert fit.global_step == 10 and bandit.played == 60
    assert_identical(bandit.result().curves, whole.curves)
    logged = scalars(tmp_path / "lightning_logs" / "version_0")
    assert [step for step, _ in logged["policy/beta"]] == whole.steps.tolist()


def test_max_steps_stops_and_a_later_fit_goes_on(whole):
    bandit = module()
    trainer(max_steps=3).fit(bandit)
    assert bandit.played == bandit.policy.rounds == whole.steps[2]
    trainer().fit(bandit)
    assert_identical(bandit.result().curves, whole.curves)
    trainer(max_epochs=-1).fit(bandit)
    assert bandit.policy.rounds == 60


@pytest.mark.parametrize("name", ["step=4.ckpt", "step=10.ckpt"])
def test_model_checkpoint_and_ckpt_path(whole, tmp_path, name):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    trainer(callbacks=[saver], enable_checkpointing=True).fit(module())
    assert len(list(tmp_path.iterdir())) == 5
    bandit = module()
    again = trainer()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Be aware that when using `ckpt_path`")
        again.fit(bandit, ckpt_path=tmp_path / name, weights_only=True)
    assert again.global_step == 10
    assert_identical(bandit.result().curves, whole.curves)
    with pytest.raises(ValueError, match="rounds = 60, not 61"):
        trainer().fit(module(61), ckpt_path=tmp_path / name)


@pytest.mark.filterwarnings("error:Using ModelCheckpoint", "ignore:Be aware that when using")
@pytest.mark.parametrize("when", [{}, {"train_time_interval": timedelta(0)}, {"every_n_train_steps": 1}])
def test_a_run_cut_by_max_steps_resumes_from_its_last_checkpoint(whole, tmp_path, when):
    saver = ModelCheckpoint(tmp_path, **when)
    trainer(callbacks=[saver], enable_checkpointing=True, max_steps=3).fit(module())
    bandit = module()
    trainer(max_epochs=-1, max_steps=7).fit(bandit, ckpt_path=saver.best_model_path)
    assert_identical(bandit.result().curves, {tag: curve[:7] for tag, curve in whole.curves.items()})


def test_model_checkpoint_monitors_a_tag(whole, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="policy/entropy", every_n_train_steps=1)
    trainer(callbacks=[saver], enable_checkpointing=True).fit(module())
    assert saver.best_model_score == pytest.approx(whole.curves["policy/entropy"].mean(1).min())


def test_short_epochs_give_the_same_run(whole):
    bandit, fit = module(), trainer(limit_train_batches=3, max_epochs=-1)
    fit.fit(bandit)
    assert fit.current_epoch == 4
    assert_identical(bandit.result().curves, whole.curves)


def test_early_stopping_reads_the_tags(whole):
    entropy = whole.curves["policy/entropy"].mean(1)
    threshold = entropy[:5].min().item() + 1e-4
    stopper = EarlyStopping("policy/entropy", stopping_threshold=threshold, patience=99)
    bandit = module()
    trainer(callbacks=[stopper], limit_train_batches=1, max_epochs=-1).fit(bandit)
    assert bandit.played == whole.steps[entropy < threshold][0] < 60


def test_loggers_get_every_point_by_round(whole, tmp_path, capsys):
    loggers = [CSVLogger(tmp_path, "csv", 0), DashboardLogger(tmp_path / "board")]
    trainer(logger=loggers, callbacks=[RoundProgressBar()], enable_progress_bar=True).fit(module())
    with (tmp_path / "csv" / "version_0" / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == whole.steps.tolist()
    assert float(rows[-1]["regret/cumulative"]) == pytest.approx(whole.regret.mean().item())
    assert len(scalars(tmp_path / "board")["loss/mean"]) == 10
    assert "60/60 rounds" in capsys.readouterr().err


def test_double_precision_from_the_trainer():
    bandit = module(10)
    trainer(precision="64-true").fit(bandit)
    assert bandit.result().regret.dtype == bandit.policy.dtype == torch.float64


def test_other_data_is_refused():
    with pytest.raises(ValueError, match="its own RoundStream"):
        trainer().fit(module(), [torch.zeros(3)])
