"""The benchmarks' own machinery: a fault in it would misreport every policy."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from worlds_kit import SMALL

import torchbobw as tb

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return import_module


def test_the_plain_loop_gives_what_a_run_gives(script):
    envs = [tb.envs.Adaptive(**SMALL), tb.envs.Switching(**SMALL)]
    stacked = script("_bench").play(tb.LinUCB(envs[0].problem(), replicas=4, seed=0), envs, 1200)
    for i, env in enumerate(envs):
        policy = tb.LinUCB(env.problem(), replicas=2, seed=0)
        policy.keys.copy_(tb.LinUCB(env.problem(), replicas=4, seed=0).keys[2 * i : 2 * i + 2])
        result = tb.run(policy, env, 1200, progress=False, log_points=2)
        np.testing.assert_allclose(stacked["regret"][i], result.regret, atol=1e-3)
        np.testing.assert_allclose(stacked["loss"][i], result.mean_loss, atol=1e-5)


def test_vowpal_wabbit_learns_and_reusing_examples_changes_nothing(script):
    pytest.importorskip("vowpalwabbit")
    bench, env, regret = script("_bench"), tb.envs.Stochastic(n_arms=3, dim=4, n_contexts=400), []
    for reuse in (True, False):
        policy = bench.VowpalWabbit(env.problem(), replicas=1, seed=0)
        policy.learners = [bench.Wabbit(3, reuse=reuse)]
        regret.append(bench.play(policy, [env], 1000, batch_size=1)["regret"].item())
    uniform = 1000 * (env.losses.mean(1) - env.losses.amin(1)).mean().item()
    assert regret[0] == regret[1] < uniform / 4


def test_the_timed_resampling_loops_have_the_right_mean(script):
    """Within 5 standard errors in each coordinate, with fixed seeds."""
    peers, env, samples = script("_speed_peers"), tb.envs.Stochastic(**SMALL), 20
    pool, theta = env.contexts, 5 * env.theta
    chances = torch.softmax(-pool @ theta.T, 1)[:, 1]
    step = torch.eye(4) - 0.5 * (pool.T * chances) @ pool / len(pool)
    expected = 0.5 * sum(step.matrix_power(k) for k in range(samples + 1)) @ pool[0]
    generator, rng = torch.Generator().manual_seed(0), np.random.default_rng(0)
    arrays = pool.numpy(), chances.numpy(), pool[0].numpy()
    for draws in (
        np.array(
            [peers.resample_in_torch(pool, theta, pool[0], 1, samples, generator).numpy() for _ in range(200)]
        ),
        np.array([peers.resample_in_numpy(*arrays, samples, rng) for _ in range(200)]),
    ):
        assert (abs(draws.mean(0) - expected.numpy()) < 5 * draws.std(0) / 200**0.5).all()


def test_a_missed_target_is_reported_as_missed(script):
    report, ours = script("_regret_report"), np.array([10.0, 50.0])
    best = report.better({"LinUCB α=1": ours * 2, "LinUCB α=0.25": ours / 2, "Guarded": ours / 9}, "LinUCB")
    assert report.target("x", ours, best, 1.5) == [
        ["x", "≤ 1.5", "2.00", "2.00 to 2.00", "2 of 2", "**missed**"]
    ]
    assert report.target("x", ours, best, 2.5)[0][-1] == "met"
    assert "no positive regret" in report.target("x", ours, -best, 1.5)[0][-1]


def test_the_regret_benchmark_prints_the_same_tables_from_its_cache(tmp_path):
    (tmp_path / "tiny.csv").write_text(
        "x,y\n" + "".join(f"{i * 0.37 % 1},{'ab'[i % 2]}\n" for i in range(20))
    )
    command = [sys.executable, SCRIPTS / "benchmark_regret.py", "--policies", "LinUCB α=1", "Guarded"]
    command += ["--instances=2", "--rounds=30", "--table-rounds=30", f"--data={tmp_path}"]
    command += [f"--cache={tmp_path / 'cache'}", "--rerun", "Guarded"]
    first, second = (subprocess.run(command, capture_output=True, text=True, check=True) for _ in range(2))
    assert "| Stochastic: Guarded / LinUCB | ≤ 1.5 |" in first.stdout
    assert "| tiny |" in first.stdout
    assert first.stdout == second.stdout
    assert (first.stderr.count("LinUCB"), second.stderr.count("LinUCB"), second.stderr.count("Guarded")) == (
        3,
        0,
        3,
    )
