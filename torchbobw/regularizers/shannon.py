"""The paper's regulariser."""

import torch
from torch import Tensor

from torchbobw.regularizers.base import Regularizer


class Shannon(Regularizer):
    """Negative Shannon entropy, ψ(q) = Σ q log q, so q = softmax(−scores).

    Example:
        >>> Shannon()([0.0, 0.0])
        tensor([0.5000, 0.5000])
    """

    def potential(self, q: Tensor) -> Tensor:
        return torch.xlogy(q, q)

    def derivatives(self, q: Tensor) -> tuple[Tensor, Tensor]:
        return q.log(), q.reciprocal()

    def solve(self, scores: Tensor, dim: int) -> Tensor:
        return scores.neg_().softmax(dim)
