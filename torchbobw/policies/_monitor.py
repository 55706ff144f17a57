"""Watches a regression's errors for a moving loss level and for a change of the world."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbobw._linalg import trailing_means

_SLOW, _FAST = 0.04, 0.35
_RECENT = 0.1
_STILL = 3.0
_NOISE = 0.003
_BURST = 2.5
_ALARM = 10.0
_RETURN = 8.0
_SLOPE = 0.0
_NOISE0 = 0.1
_CAP = 3.0


class Verdict(NamedTuple):
    """What a batch says: per round ``[R, B]``, then per replica ``[R]``."""

    level: Tensor
    weight: Tensor
    restart: Tensor
    switch: Tensor


class Monitor(nn.Module):
    slow: Tensor
    fast: Tensor
    errors: Tensor
    noise: Tensor
    evidence: Tensor

    def __init__(self, zeros: Tensor) -> None:
        super().__init__()
        column = zeros[:, None]
        self.register_buffer("slow", column.repeat(1, 3))
        self.register_buffer("fast", column.repeat(1, 3))
        self.register_buffer("errors", column.repeat(1, 3))
        self.register_buffer("noise", column + _NOISE0)
        self.register_buffer("evidence", column.repeat(1, 2))

    def forward(self, predicted: Tensor, loss: Tensor, leverage: Tensor, seen: int) -> Verdict:
        """predicted [R, 2, B]"""
        loss = loss.unsqueeze(1)
        residual = torch.cat([loss - predicted, loss], 1)  # active, spare, null
        slow, fast = (
            _advance(self.slow, residual, _SLOW)[..., :-1],
            _advance(self.fast, residual, _FAST)[..., :-1],
        )
        levels = torch.stack([torch.zeros_like(slow[:, 0]), slow[:, 0], fast[:, 0]], 1)
        doubt = 1 + leverage.unsqueeze(1)
        errors = _advance(self.errors, (residual[:, :1] - levels).square() / doubt, _RECENT)
        least = errors.amin(1, keepdim=True)
        noise = self.noise.unsqueeze(2)
        scale = torch.maximum(least, noise)
        logits = errors[..., :-1] / scale[..., :-1] * (-0.5 / _RECENT)
        logits[:, 0] += _STILL
        level = (logits.softmax(1) * levels).sum(1)
        weight = (_BURST * noise / least[..., :-1]).clamp(max=1)[:, 0]
        error = residual - fast
        active, spare, null = error.unbind(1)
        variance = scale[:, 0, 1:] * doubt[:, 0]
        guess = null - active
        against = torch.stack(
            [-2 * guess * (null - _SLOPE * guess), (active * active - spare * spare) / 2], 1
        )
        path = (against / variance.unsqueeze(1)).clamp(-_CAP, _CAP).cumsum(2)
        floor = torch.minimum(path.amin(2), -self.evidence)
        self.evidence.copy_(path[..., -1] - floor)
        switch = self.evidence[:, 1] > _RETURN
        restart = (self.evidence[:, 0] > _ALARM) & ~switch
        count = loss.shape[2]
        square = (residual[:, 0] - level).square() / doubt[:, 0] * weight
        self.noise.lerp_(
            square.mean(1, keepdim=True), max(count / (seen + count + 2), 1 - (1 - _NOISE) ** count)
        ).clamp_(min=1e-10)
        changed = (switch | restart)[:, None]
        self.evidence.masked_fill_(changed, 0)
        self.errors.masked_fill_(changed, 0)
        self.slow.masked_fill_(changed, 0)
        return Verdict(level.masked_fill(changed, 0), weight, restart, switch)


def _advance(state: Tensor, values: Tensor, rate: float) -> Tensor:
    means = trailing_means(state, values, rate)
    state.copy_(means[..., -1])
    return means
