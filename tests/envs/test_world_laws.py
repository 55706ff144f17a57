"""Each synthetic world is what it says it is."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds_kit import SMALL, actions, play

from torchbobw import envs

SYNTHETIC = [envs.Stochastic, envs.Margin, envs.Phased, envs.Drifting, envs.Switching, envs.Corrupted]
SYNTHETIC.append(envs.Adaptive)


def gaps(env):
    losses = np.sort(env.contexts.double().numpy() @ env.theta.double().numpy().T)
    return losses[:, 1] - losses[:, 0]


@settings(max_examples=80)
@given(st.integers(2, 10), st.integers(4, 20), st.sampled_from([0.02, 0.1]), st.booleans(), st.integers(0))
def test_the_stochastic_world_has_its_gap_and_every_arm_wins_somewhere(n_arms, dim, gap, intercept, seed):
    env = envs.Stochastic(n_arms, dim, gap, intercept=intercept, seed=seed)
    assert gap <= gaps(env).min() < gap + 0.03
    assert len(env.losses.argmin(1).unique()) == n_arms
    torch.testing.assert_close(env.contexts.norm(dim=1), torch.ones(256))
    torch.testing.assert_close(env.theta.norm(dim=1), torch.full((n_arms,), 0.6))
    assert (len(env.contexts[:, 0].unique()) == 1) == intercept
    assert torch.linalg.matrix_rank(env.contexts) == dim


@pytest.mark.parametrize(
    ("n_arms", "dim", "gap", "n_contexts"),
    [(50, 200, 0.1, 2000), (5, 8, 0.5, 256), (2, 2, 0.1, 8), (5, 8, 0.1, 5)],
)
def test_the_gap_holds_where_chance_would_not_give_it(n_arms, dim, gap, n_contexts):
    env = envs.Stochastic(n_arms, dim, gap, n_contexts)
    assert gaps(env).min() >= gap
    assert len(env.losses.argmin(1).unique()) == n_arms


def test_a_crowded_world_keeps_its_gap_and_says_that_some_arms_never_win():
    env = envs.Stochastic(n_arms=30, dim=3)
    assert gaps(env).min() >= 0.1
    assert f"only {len(env.losses.argmin(1).unique())} of the arms" in env.describe()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("alpha", "n_arms"), [(0.5, 5), (1, 2), (3, 10)])
def test_the_margin_condition_holds_and_is_tight(alpha, n_arms, intercept):
    env = envs.Margin(alpha=alpha, n_arms=n_arms, gap=0.15, n_contexts=1000, intercept=intercept)
    h = np.linspace(0.001, 0.15, 97)
    share, bound = (gaps(env)[:, None] <= h).mean(0), 0.5 * (h / 0.15) ** alpha
    assert (share <= bound).all()
    assert (share >= bound - 0.002).all()


@pytest.mark.parametrize(("budget", "bursts"), [(0, 1), (0.1, 1), (40, 1), (100, 4), (100, 900), (1e6, 1)])
def test_corruption_is_reported_in_both_senses_and_stays_within_the_budget(budget, bursts):
    env, action = envs.Corrupted(**SMALL, budget=budget, bursts=bursts), actions(3, 600)
    world = env.start(600, 3)
    change = (play(world, action).means - play(envs.Stochastic(**SMALL).start(600, 3), action).means).abs()
    worst, played = change.amax(2).sum(1), change.gather(2, action[..., None]).sum((1, 2))
    summary = world.summary()
    assert summary["corruption"] == pytest.approx(worst.tolist(), rel=1e-5)
    assert summary["corruption_played"] == pytest.approx(played.tolist(), rel=1e-5)
    assert (worst <= budget).all()
    assert change.amax(2).all() if budget == 1e6 else (worst >= budget - 2.4).all()
    assert f"{worst.mean():,.1f}" in world.notes()[0]


@pytest.mark.parametrize("bursts", [1, 5])
def test_the_default_budget_lasts_for_a_twentieth_of_the_horizon(bursts):
    clean = envs.Stochastic().start(20_000).draw(20_000).means
    negated = (envs.Corrupted(bursts=bursts).start(20_000).draw(20_000).means == -clean).all(2)[0]
    for part in negated.view(bursts, -1):
        assert part.sum().item() == pytest.approx(1000 / bursts, rel=0.1)
        assert part[: part.sum()].all()


def test_the_adaptive_adversary_hurts_a_learner_that_trusts_its_averages():
    regret = []
    for env in (envs.Adaptive(**SMALL), envs.Adaptive(**SMALL, penalty=0, amplitude=0)):
        world, replicas = env.start(3000, 16), torch.arange(16)
        span, played = world.draw(3000), []
        total, count = torch.zeros(16, 24, 3), torch.zeros(16, 24, 3)
        for t, row in enumerate(span.rows.T):
            n = count[replicas, row]
            arm = torch.where(n < 3, n - 10, total[replicas, row] / n).argmin(1)
            total[replicas, row, arm] += world.respond(span, t, arm[:, None])[:, 0]
            count[replicas, row, arm] += 1
            played.append(arm)
        regret.append(play(env.start(3000, 16), torch.stack(played, 1), 3000, 256).meter.regret().mean())
    assert regret[0] > 1.5 * regret[1]


@pytest.mark.parametrize("noise", [0.25, 2.0])
@pytest.mark.parametrize("kind", SYNTHETIC)
def test_losses_stay_in_range_under_the_best_and_the_worst_play(kind, noise):
    env = kind(**SMALL, noise=noise)
    low, high = env.problem().loss_range
    assert (low, high) == (-1, 1) if noise == 0.25 else high < 2.8
    means = env.start(2000, 3).draw(2000).means
    run = play(
        env.start(2000, 3), torch.stack([means[0].argmin(1), means[1].argmax(1), means[2].argmin(1) * 0])
    )
    assert (
        low <= run.means.min() - noise <= run.loss.min() <= run.loss.max() <= run.means.max() + noise <= high
    )


def test_a_problem_shows_the_pool_and_cannot_change_it():
    env = envs.Stochastic(**SMALL)
    problem = env.problem(horizon=50)
    assert (problem.n_arms, problem.dim, problem.horizon) == (3, 4, 50)
    assert torch.equal(problem.contexts, env.contexts)
    problem.contexts.zero_()
    assert env.contexts.any()


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (envs.Stochastic, "n_arms", 1),
        (envs.Stochastic, "dim", 1),
        (envs.Stochastic, "gap", -0.1),
        (envs.Stochastic, "gap", 1.5),
        (envs.Stochastic, "noise", float("nan")),
        (envs.Stochastic, "n_contexts", 0),
        (envs.Stochastic, "n_contexts", 10**13),
        (envs.Stochastic, "intercept", "no"),
        (envs.Stochastic, "seed", -1),
        (envs.Margin, "alpha", 0),
        (envs.Margin, "dim", 2),
        (envs.Corrupted, "budget", -1),
        (envs.Corrupted, "bursts", 0),
        (envs.Switching, "fraction", 2),
        (envs.Phased, "growth", 0.5),
        (envs.Phased, "scale", 0),
        (envs.Drifting, "period", 1),
        (envs.Adaptive, "memory", 0.5),
    ],
)
def test_a_bad_argument_is_named_in_one_line(kind, name, value):
    with pytest.raises(ValueError, match=name) as error:
        kind(**{name: value})
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: envs.Linear([[1.0, 0.0]], [[0.1], [0.2]]), "theta must have shape"),
        (lambda: envs.Linear([[1.0]], [[0.1], [float("nan")]]), "theta holds NaN"),
        (lambda: envs.Linear([[1.0]], [[0.1], [0.9]]), "beyond loss_range"),
        (lambda: envs.Linear(None, [[0.1], [0.2]]), "contexts must"),
        (lambda: envs.Env([[1.0]], [[0.0, 1.0], [1.0, 0.0]], (0, 1)), "row per context"),
        (lambda: envs.Env([[1.0]], [[0.0, 1.0]], (0, 1), arm_names=["a"]), "arm_names"),
        (lambda: envs.Stochastic().start(0), "horizon"),
        (lambda: envs.Stochastic().start(10, 0), "replicas"),
    ],
)
def test_bad_data_is_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(
    ("base", "hooks", "cause"),
    [
        (envs.Stochastic, {"theta_at": lambda self, t: self.theta}, "theta_at must return"),
        (envs.Stochastic, {"level_at": lambda self, t: 0.1}, "level_at must return"),
        (envs.Stochastic, {"level_at": lambda self, t: t / self.horizon}, "beyond loss_range"),
        (envs.Switching, {"theta_at": lambda self, t: self.theta}, "cannot be overridden"),
    ],
)
def test_a_wrong_hook_is_caught_at_the_start(base, hooks, cause):
    with pytest.raises(ValueError, match=cause):
        type("Mine", (base,), hooks)().start(100)
