"""RobustLinExp3's estimator."""

from torch import Tensor

from torchbobw.estimators.base import Estimator, Play


class ImportanceWeighted(Estimator):
    """Σ̂†x = Σ⁻¹x / π_t(A|x), with Σ = E[XXᵀ] (Neu and Olkhovskaya, 2020).

    It is unbiased wherever every arm has positive probability, and needs no sum over the pool.
    """

    max_rows = 0

    def forward(self, play: Play) -> Tensor:
        return play.whitener.T @ (play.whitener @ play.x) / play.propensity[:, None]
