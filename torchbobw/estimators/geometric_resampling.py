"""The paper's Algorithm 2."""

import torch
from torch import Tensor

from torchbobw.estimators.base import Play
from torchbobw.estimators.resampling import Resampling

_MOST_SAMPLES = 10**7
_DRAWN_AT_ONCE = 2**21  # features in memory, whatever M is


class GeometricResampling(Resampling):
    """Matrix Geometric Resampling (Neu and Olkhovskaya, 2020), Algorithm 2 of Kato and Ito.

    Σ̂† = δI + δ Σ_{k≤M} B_1⋯B_k with B_j = I − δ 1[V(j) = a] X(j)X(j)ᵀ, X(j) drawn from the context
    distribution and V(j) from π_t(·|X(j)). Only Σ̂†x = δ(x + B_1(x + B_2(x + …))) is computed, a block of
    draws at a time: time is linear in M and d, and memory does not depend on M.

    Args:
        samples: A fixed M. By default M_t = floor(2β_t − 1), or RealLinExp3's own value in that policy.
        samples_scale: A factor on M_t.
    """

    def forward(self, play: Play) -> Tensor:
        replicas, dim, batch = play.x.shape
        samples = self.n_samples(play.beta)
        most = int(samples.max()) if not samples.is_meta else 1
        if most > _MOST_SAMPLES:
            raise ValueError(
                f"resampling would take M = {most:,} draws a round: use estimator=ExpectedResampling, "
                "whose cost does not depend on M, or set samples"
            )
        # Long blocks save Python steps and short ones save arithmetic.
        block = 128 if replicas * batch <= 2 else 32 if replicas * batch <= 32 else 16
        chunk = block * max(1, _DRAWN_AT_ONCE // (replicas * batch * dim * block))
        x = play.x.mT.reshape(-1, dim, 1)
        remaining = samples.repeat_interleave(batch)[:, None, None]
        y = x.clone()
        for start in reversed(range(0, most, chunk)):
            count = -(-min(chunk, most - start) // block) * block
            y = self._recur(y, x, self._hits(play, start, count, samples), remaining - start, block)
        return y.view(replicas, batch, dim).mT * self.setting.delta

    def _hits(self, play: Play, start: int, count: int, samples: Tensor) -> Tensor:
        """√δ X(k) for draws k that chose the played arm and lie within M, else zero: ``[RB, count, d]``."""
        index, uniform = play.draw(start, count)
        _, dim, n = play.rows.shape
        chance = play.row_probs.flatten(1).gather(1, (index + play.action[..., None] * n).flatten(1))
        within = torch.arange(start, start + count, device=index.device) < samples[:, None, None]
        hit = (uniform < chance.view_as(uniform)) & within
        if play.rows.shape[0] > 1:
            index = index + torch.arange(len(index), device=index.device)[:, None, None] * n
        rows = play.rows.mT.reshape(-1, dim).contiguous().index_select(0, index.flatten())
        return rows.view(-1, count, dim).mul_(hit.view(-1, count, 1).to(rows.dtype) * self.setting.delta**0.5)

    @staticmethod
    def _recur(y: Tensor, x: Tensor, hits: Tensor, remaining: Tensor, block: int) -> Tensor:
        """Apply y ← x + (I − u_k u_kᵀ) y for the first ``remaining`` rows u_k of ``hits``, last one first.

        Within a block, s_k = u_kᵀ y_k obeys s_k + Σ_{j>k} (u_kᵀu_j) s_j = u_kᵀ(y + n_k x), where n_k counts
        the block's steps before k. That is one triangular solve.
        """
        starts = torch.arange(0, hits.shape[1], block, device=x.device)
        steps = (remaining - starts[:, None]).clamp(0, block)  # [RB, blocks, 1]
        before = steps - torch.arange(1, block + 1, device=x.device)
        drive = (hits @ x).view_as(before) * before
        blocks = zip(hits.split(block, 1), drive[..., None].unbind(1), steps.split(1, 1), strict=True)
        for u, driven, taken in reversed(list(blocks)):
            # The transpose of the symmetric Gram matrix is in LAPACK's layout, which saves a copy.
            gram = torch.bmm(u, u.mT).mT
            s = torch.linalg.solve_triangular(gram, driven.baddbmm(u, y), upper=True, unitriangular=True)
            y = y.addcmul(taken, x).baddbmm_(u.mT, s, alpha=-1)
        return y
