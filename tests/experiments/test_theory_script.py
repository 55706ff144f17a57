"""scripts/theory.py measures what it says it does."""

import contextlib
import importlib.util
import math

import pytest
from study_parts import SMALL, TESTS

import torchbobw as tb

_spec = importlib.util.spec_from_file_location("theory", TESTS.parents[1] / "scripts" / "theory.py")
theory = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(theory)


@pytest.mark.parametrize("name", ["BoBWRealFTRL", "α = 0.5"])
def test_its_loop_makes_the_same_run_as_tb_run(name):
    env = tb.envs.Corrupted(**SMALL)
    ours, theirs = (theory.make_policy(name, env.problem(200), 2) for _ in range(2))
    with pytest.warns(match="γ_t") if name == "BoBWRealFTRL" else contextlib.nullcontext():
        expected = tb.run(theirs, env, progress=False).regret.tolist()
    assert theory.play(ours, env, 200)["regret"] == pytest.approx(expected, abs=1e-3)


def test_its_sums_are_those_of_the_lemma_round_by_round():
    horizon, k, d = 39, 3, 3  # batches hold one round until round 40
    env = tb.envs.Stochastic(**SMALL)
    ours, literal = (
        tb.BoBWRealFTRL(env.problem(horizon), replicas=1, seed=0, gamma_scale=0.01, beta1_scale=0.5)
        for _ in range(2)
    )
    world, beta, gamma, entropy, misplays = env.start(horizon), [], [], [], 0.0
    for _ in range(horizon):
        beta.append(literal.schedule.beta.item())
        gamma.append(literal.schedule.gamma.item())
        span = world.draw(1)
        decision = literal.act(span.x)
        probs = decision.probs.flatten()
        q = (probs - gamma[-1] / k) / (1 - gamma[-1]) if gamma[-1] < 1 else probs
        entropy.append(-(q * q.log()).sum().item())
        misplays += 1 - probs[span.means.argmin()].item()
        literal.update(decision, world.respond(span, 0, decision.action))
    beta.append(literal.schedule.beta.item())
    entropy.append(math.log(k))
    total = sum(
        gamma[t] + 3 * k * d / beta[t] + (beta[t + 1] - beta[t]) * entropy[t + 1] for t in range(horizon)
    )

    sums = theory.play(ours, env, horizon)
    assert gamma[-1] < 0.5
    assert sums["misplays"] == pytest.approx([misplays], rel=1e-5)
    assert sums["bound"] == pytest.approx([total + beta[0] * math.log(k) + 2 * 0.6], rel=1e-4)


def test_a_slope_is_the_exponent():
    assert theory.slope([10, 100, 1000], [3 * t**0.5 for t in (10, 100, 1000)]) == "0.50"
    assert theory.slope([10, 100], [1, -1]) == "none"


def test_it_draws_and_keeps_its_runs(tmp_path, capsys):
    bench = theory.Bench(tmp_path, longest=2000, replicas=2)
    bench.horizons = [5, 10, 20]
    theory.against_horizon(bench, ["RealLinExp3"], ["small"], "figure")
    first = capsys.readouterr()
    assert (tmp_path / "figure.png").read_bytes()[1:4] == b"PNG"
    assert len(first.err.splitlines()) == 9
    regret = bench.run("RealLinExp3", "Phased", "small", 20)["regret"]
    assert f"| Phased | RealLinExp3 | {regret.mean():,.0f} ±" in first.out
    assert capsys.readouterr().err == ""
