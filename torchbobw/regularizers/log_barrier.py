"""The log barrier."""

from torch import Tensor

from torchbobw.regularizers.base import Regularizer
from torchbobw.regularizers.tsallis import newton_steps


class LogBarrier(Regularizer):
    """ψ(q) = −Σ log q, so q_a = 1/(s_a + μ): the limit of Tsallis as α → 0.

    Example:
        >>> LogBarrier()([0.0, 3.75])
        tensor([0.8000, 0.2000])
    """

    def potential(self, q: Tensor) -> Tensor:
        return -q.log()

    def derivatives(self, q: Tensor) -> tuple[Tensor, Tensor]:
        return -q.reciprocal(), q.pow(-2)

    def solve(self, scores: Tensor, dim: int) -> Tensor:
        """Newton's method on 1/Σq, which is concave in μ, from where the best arm has q = 1."""
        z = scores.add_(1)
        for _ in range(newton_steps(scores, dim, 1.0)):
            q = z.reciprocal()
            total = q.sum(dim, keepdim=True)
            z.addcdiv_(total.addcmul_(total, total, value=-1), q.mul_(q).sum(dim, keepdim=True), value=-1)
        q = z.reciprocal_()
        return q.div_(q.sum(dim, keepdim=True))
