"""Guarded's default expert."""

import torch
from torch import Tensor

from torchbobw import _checks, _features, _linalg
from torchbobw.policies._monitor import Monitor
from torchbobw.policies.base import Policy
from torchbobw.policies.decision import Record
from torchbobw.problem import Problem

_RIDGE = 0.7
_RIDGE0 = 1.0
_A = 1.0
_C = 1.0
_HYPER = 0.05


class TrackingUCB(Policy):
    """A LinUCB that needs no tuning and notices change. It has no theorem."""

    gram: Tensor
    spare: Tensor
    inverse: Tensor
    theta: Tensor

    def __init__(
        self,
        problem: Problem,
        *,
        replicas: int | None = None,
        seed: int | None = None,
        exploration: float = 1.0,
    ) -> None:
        super().__init__(problem, replicas=replicas, seed=seed)
        self.exploration = _checks.number("exploration", exploration, closed=True)
        arms, count = problem.n_arms, len(self.keys)
        size = 8 * count * arms * (problem.dim + 2) ** 2 * problem.dtype.itemsize
        what = f"replicas={count} with n_arms={arms} and dim={problem.dim}"
        _checks.fits(what, size, "use fewer replicas, arms or columns")
        self.features = _features.whitened(problem, count, 256)
        dim = self.features.dim
        self.monitor = Monitor(self.zeros())
        self.register_buffer("gram", self.zeros(arms, dim + 1, dim + 1))
        self.register_buffer("spare", self.zeros(arms, dim + 1, dim + 1))
        self.register_buffer("inverse", self.zeros(arms, dim, dim))
        self.register_buffer("theta", self.zeros(2, arms, dim))
        self._fit()

    def distribution(self, x: Tensor) -> Tensor:
        return self._evaluate(x)["probs"].mT

    def _evaluate(self, x: Tensor) -> Record:
        features = self.features
        rows = features.clip(features.whiten(features.encode(x)))
        leverage = _linalg.quadratic_form(self.inverse, rows).clamp_(min=0)
        _, _, arms, dim = self.theta.shape
        share = self.gram[..., 0, 0].sum(1).view(-1, 1, 1) / (arms * dim)
        bonus = (leverage * share).add_(1).log_().mul_(_C).add_(_A).mul_(leverage).sqrt_()
        scale = self.monitor.noise.sqrt().unsqueeze(2) * -self.exploration
        return {"probs": _linalg.lowest(_linalg.product(self.theta[:, 0], rows).addcmul_(bonus, scale))}

    def learn(self, x: Tensor, action: Tensor, loss: Tensor, propensity: Tensor) -> None:
        features = self.features
        if (change := features.observe(x)) is not None:
            self._change_basis(change)
        rows = features.clip(features.whiten(features.encode(x)))
        low, high = self.problem.loss_range
        loss = (loss - (low + high) / 2) * (2 / (high - low))
        played = _linalg.one_hot(action, self.problem.n_arms, loss.dtype)
        every = torch.bmm(self.theta.flatten(1, 2), rows).unflatten(1, (2, -1))
        predicted = (every * played.unsqueeze(1)).sum(2)
        leverage = (_linalg.quadratic_form(self.inverse, rows) * played).sum(1).clamp_(min=0)
        level, weight, restart, switch = self.monitor(predicted, loss, leverage, self.rounds)
        shelve = switch | (restart & (self.gram[..., 0, 0].sum(1) > self.spare[..., 0, 0].sum(1)))
        self.theta[:, 1] = torch.where(shelve[:, None, None], self.theta[:, 0], self.theta[:, 1])
        shelve, restart, switch = (flag.view(-1, 1, 1, 1) for flag in (shelve, restart, switch))
        active = torch.where(switch, self.spare, self.gram).masked_fill_(restart, 0)
        self.spare.copy_(torch.where(shelve, self.gram, self.spare))
        weight = weight.masked_fill(shelve.view(-1, 1) | restart.view(-1, 1), 0)
        rows = torch.cat([rows, (loss - level).unsqueeze(1)], 1)
        torch.add(active, _linalg.weighted_gram(rows, played * weight.unsqueeze(1)), out=self.gram)
        self._fit()

    def _fit(self) -> None:
        gram = self.gram[..., :-1, :-1].clone()
        diagonal = gram.diagonal(dim1=2, dim2=3)
        diagonal.mul_(1 + 1e-5)
        diagonal[..., 0] += _RIDGE0
        diagonal[..., 1:] += _RIDGE * gram.shape[2]
        inverse = torch.linalg.inv_ex(gram).inverse
        theta = (inverse * self.gram[..., -1:, :-1]).sum(3)
        pull = inverse[..., 0] * _RIDGE0
        prior = theta[..., :1].sum(1, keepdim=True) / ((1 - pull[..., :1]).sum(1, keepdim=True) + _HYPER)
        self.theta[:, 0] = theta.addcmul_(pull, prior)
        self.inverse.copy_(inverse)

    def _change_basis(self, change: Tensor) -> None:
        whole = torch.nn.functional.pad(change, (0, 1, 0, 1)).unsqueeze(1)
        whole[..., -1, -1] = 1
        for gram in (self.spare, self.gram):
            gram.copy_(whole @ gram @ whole.mT)
        self.gram, self.spare = self.spare, self.gram
        self._fit()
        self.theta[:, 1] = self.theta[:, 0]
        self.gram, self.spare = self.spare, self.gram
        self._fit()
