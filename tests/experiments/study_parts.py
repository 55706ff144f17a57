"""A user's own classes, and what the study tests share."""

import os
import time
from pathlib import Path

import psutil
import torch

import torchbobw as tb

TESTS = Path(__file__).parent
SMALL = {"n_arms": 3, "dim": 3, "n_contexts": 16}


class FirstArm(tb.Policy):
    def distribution(self, x):
        probs = x.new_zeros(*x.shape[:2], self.problem.n_arms)
        probs[..., 0] = 1
        return probs

    def learn(self, x, action, loss, propensity):
        pass


class Raising(FirstArm):
    def learn(self, x, action, loss, propensity):
        raise RuntimeError("<b>out of\nluck</b>")


class Crashing(FirstArm):
    def learn(self, x, action, loss, propensity):
        os.kill(os.getpid(), 9)


class Talkative(FirstArm):
    def learn(self, x, action, loss, propensity):
        os.write(1, b"learning\n")


class Gated(FirstArm):
    """The first process to reach the folder STUDY_GATE leaves its pid there and waits to be killed."""

    def learn(self, x, action, loss, propensity):
        gate = os.environ.get("STUDY_GATE")
        if gate and not any(Path(gate).iterdir()):
            (Path(gate) / str(os.getpid())).touch()
            time.sleep(600)


def spec(class_path, **init_args):
    return {"class_path": class_path, "init_args": init_args}


def study(**changes):
    return {
        "rounds": 60,
        "replicas": 3,
        "policies": {"uniform": "Uniform"},
        "envs": {"calm": spec("Stochastic", **SMALL)},
    } | changes


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def contents(folder):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def global_state():
    return torch.get_rng_state().tolist(), torch.get_num_threads()
