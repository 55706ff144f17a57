"""The coordinates that a policy learns in, and its knowledge of the context distribution.

Contexts come in as ``[R or 1, N, d]`` and features go out as ``[R or 1, D, N]``: with rows on the last axis,
sums over arms and features vectorise well.
"""

import math

import torch
from torch import Tensor

from torchbobw import _checks, _linalg, _random
from torchbobw._component import Counting
from torchbobw.problem import Problem


class Features(Counting):
    """A linear map of contexts to ``dim`` features, and rows that stand for their distribution.

    Attributes:
        radius: A bound on the features' norm.
        lambda_min: The smallest eigenvalue of their second moment Σ.
        n_rows: The most rows that ``rows`` gives.
        covariance: Σ, ``[dim, dim]``.
    """

    covariance: Tensor
    dim: int
    radius: float
    lambda_min: float
    n_rows: int

    def encode(self, x: Tensor) -> Tensor:
        """Features in which a cumulative estimate keeps its meaning for ever."""
        raise NotImplementedError

    def rows(self, limit: int | None, t: int) -> Tensor | None:
        """Up to ``limit`` contexts to average over after t rounds, or None if none is known."""
        raise NotImplementedError

    def is_exact(self, limit: int | None) -> bool:
        """Whether ``rows(limit, t)`` is the whole distribution."""
        return False

    def whiten(self, features: Tensor) -> Tensor:
        """Encoded features in the well-conditioned basis of the moment."""
        return features

    def clip(self, features: Tensor) -> Tensor:
        """Whitened features drawn in to ``radius``, so that one stray context cannot outweigh the rest."""
        limit = (self.radius * (1 + 1e-6)) ** 2
        return features * (features * features).sum(1, keepdim=True).div_(limit).clamp_(min=1).rsqrt_()

    def unwhiten(self, theta: Tensor) -> Tensor:
        """Parameters ``[R, D, N]`` for whitened features, as parameters for encoded ones."""
        return theta

    def observe(self, x: Tensor) -> Tensor | None:
        """Learn from contexts. If the whitened basis moved, return the matrix from the old to the new."""
        return None


class PoolFeatures(Features):
    """A fixed map fitted to a known pool.

    With ``whiten`` the features are a constant 1 and the whitened, centred contexts, so Σ = I. Without, they
    are the paper's: contexts divided by C_X, within their span.
    """

    pool: Tensor
    origin: Tensor
    matrix: Tensor
    offset: Tensor

    def __init__(self, pool: Tensor, whiten: bool, bound: float | None = None) -> None:
        super().__init__()
        n, width = pool.shape
        _checks.fits(f"a pool with dim={width}", 48 * width**2 + 24 * n * width, "use fewer columns or rows")
        exact = pool.double()
        origin = pool.mean(0, dtype=torch.float64).to(pool.dtype) if whiten else torch.zeros_like(pool[0])
        exact = exact - origin
        if whiten:
            matrix, offset = _whitening(exact, origin, torch.finfo(pool.dtype).eps)
        else:
            matrix = _scaling(exact, bound)
            offset = matrix.new_zeros(len(matrix))
        features = torch.addmm(offset, exact, matrix.T)
        covariance = features.T @ features / n
        self.dim, self.n_rows = len(matrix), n
        self.radius = features.norm(dim=1).max().item() if whiten else 1.0
        self.lambda_min = torch.linalg.eigvalsh(covariance)[0].item()
        # Shuffled once, so that any run of rows is a fair sample even of a sorted pool.
        order = torch.from_numpy(_random.host_generator(0, "pool").permutation(n))
        constants = {
            "pool": pool[order][None],
            "origin": origin,
            "matrix": matrix[None],
            "offset": offset[None, :, None],
            "covariance": covariance,
        }
        for name, value in constants.items():
            self.register_buffer(name, value.to(pool.dtype), persistent=False)

    def encode(self, x: Tensor) -> Tensor:
        matrix = self.matrix if x.shape[0] == 1 else self.matrix.expand(x.shape[0], -1, -1)
        return torch.baddbmm(self.offset, matrix, (x - self.origin).mT)

    def rows(self, limit: int | None, t: int) -> Tensor:
        if limit is None or limit >= self.n_rows:
            return self.pool
        # A new window each step: a fixed subsample's error would be a lasting bias.
        start = _random.digest(t) % self.n_rows
        window = self.pool[:, start : start + limit]
        missing = limit - window.shape[1]
        return torch.cat([window, self.pool[:, :missing]], 1) if missing else window

    def is_exact(self, limit: int | None) -> bool:
        return limit is None or limit >= self.n_rows


def _canonical(basis: Tensor) -> Tensor:
    """The same matrix for every rotation of the rows of ``basis``.

    Eigenvectors differ between machines in sign and, for equal eigenvalues, in direction. A checkpoint's
    parameters must mean the same wherever it is opened.
    """
    bits = _random.derive(torch.tensor(0), 0, basis.numel()).view(basis.T.shape)
    rotation, triangle = torch.linalg.qr(basis @ (_random.uniform(bits, basis.dtype) - 0.5))
    return (rotation * triangle.diagonal().sign()).T @ basis


def _scaling(pool: Tensor, bound: float | None) -> Tensor:
    largest = pool.norm(dim=1).max().item()
    if largest == 0:
        raise ValueError("contexts are all zero, so no linear policy can tell the arms apart")
    if bound is not None and bound < largest * (1 - 1e-6):
        raise ValueError(f"context_bound is {bound:g} but the largest context has norm {largest:g}")
    values, vectors = torch.linalg.eigh(pool.T @ pool)
    span = values > 1e-12 * values[-1]
    basis = torch.eye(len(values), dtype=pool.dtype) if span.all() else _canonical(vectors[:, span].T)
    return basis / (bound or largest)


def _whitening(shifted: Tensor, origin: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    mean = shifted.mean(0)
    covariance = shifted.T @ shifted / len(shifted) - mean.outer(mean)
    spread = covariance.diagonal().clamp(min=0).sqrt()
    rounding = 2 * eps * (origin.abs() + spread)
    inverse = torch.where(spread > rounding, 1 / spread, 0.0)
    values, vectors = torch.linalg.eigh(covariance * inverse.outer(inverse))
    # A direction is real if it varies by more than the rounding of the columns that make it up.
    real = values > (vectors.square().T @ (rounding * inverse).square()).clamp(min=1e-12)
    matrix = _canonical((vectors[:, real] * values[real].rsqrt()).T) * inverse
    return torch.cat([torch.zeros_like(mean)[None], matrix]), torch.cat([mean.new_ones(1), -matrix @ mean])


class StreamFeatures(Features):
    """Features for an unknown distribution, learnt by each replica from its own stream in bounded memory.

    The last ``n_rows`` contexts stand for the distribution. Encoded features are (1, x − first context).
    Their whitening is refitted to all contexts so far whenever the stream has grown by a quarter.
    """

    recent: Tensor
    origin: Tensor
    root: Tensor
    to_white: Tensor
    from_white: Tensor

    def __init__(self, problem: Problem, replicas: int, n_rows: int) -> None:
        super().__init__(seen=0, fitted=0)
        self.dim, self.n_rows = problem.dim + 1, n_rows
        self.radius, self.lambda_min = 4 * math.sqrt(self.dim), 1.0
        size = replicas * self.dim * (4 * n_rows + 8 * self.dim) * problem.dtype.itemsize
        _checks.fits(f"replicas={replicas} with dim={problem.dim}", size, "use fewer replicas or columns")
        square = torch.zeros(replicas, self.dim, self.dim, dtype=problem.dtype)
        self.register_buffer("recent", square.new_zeros(replicas, n_rows, problem.dim))
        self.register_buffer("origin", square.new_zeros(replicas, 1, problem.dim))
        self.register_buffer("root", square.clone())
        self.register_buffer("covariance", torch.eye(self.dim, dtype=problem.dtype), persistent=False)
        square[:, 0, 0] = 1
        self.register_buffer("to_white", square.clone())
        self.register_buffer("from_white", square)

    def encode(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad((x - self.origin).mT, (0, 0, 1, 0), value=1.0)

    def rows(self, limit: int | None, t: int) -> Tensor | None:
        return (
            self.recent[:, : min(self._counts["seen"], limit or self.n_rows)]
            if self._counts["seen"]
            else None
        )

    def whiten(self, features: Tensor) -> Tensor:
        return self.to_white @ features

    def unwhiten(self, theta: Tensor) -> Tensor:
        return self.to_white.mT @ theta

    def observe(self, x: Tensor) -> Tensor | None:
        counts, x = self._counts, x[:, -self.n_rows :]
        if counts["seen"] == 0:
            self.origin.copy_(x[:, :1])
        self.recent.index_copy_(1, self._slots(counts["seen"], x.shape[1]), x)
        counts["seen"] += x.shape[1]
        fresh = counts["seen"] - counts["fitted"]
        if fresh < min(counts["fitted"] / 4, self.n_rows / 2):
            return None
        fresh = min(fresh, self.n_rows)
        rows = self.encode(self.recent.index_select(1, self._slots(counts["seen"] - fresh, fresh)))
        counts["fitted"] = counts["seen"]
        self.root.copy_(torch.linalg.qr(torch.cat([self.root, rows.mT], 1), mode="r").R)
        old = self.from_white.clone()
        self._refit()
        return self.to_white @ old

    def _slots(self, start: int, count: int) -> Tensor:
        return torch.arange(start, start + count, device=self.recent.device) % self.n_rows

    def _refit(self) -> None:
        """Whiten from ``root``, the triangular factor of Σ uuᵀ: its square is too ill-conditioned."""
        root = self.root / self.root[:, :1, :1]
        mean, centred = root[:, :1, 1:], root[:, 1:, 1:]
        spread = centred.norm(dim=1, keepdim=True)
        varies = spread > 2 * torch.finfo(root.dtype).eps * (self.origin.abs() + mean.abs())
        inverse = torch.where(varies, 1 / spread, 0.0)
        # Shrinking the correlations keeps unseen and collinear directions finite.
        shrinkage = max(self.dim / (self.dim + self._counts["seen"]), 1e-4)
        eye = _linalg.identity(self.dim - 1, root).expand_as(centred)
        stacked = torch.cat([centred * inverse * math.sqrt(1 - shrinkage), eye * math.sqrt(shrinkage)], 1)
        factor = torch.linalg.qr(stacked, mode="r").R.mT
        matrix = torch.linalg.solve_triangular(factor, eye * inverse, upper=False)
        self.to_white[:, 1:] = torch.cat([-matrix @ mean.mT, matrix], 2)
        self.from_white[:, 1:] = torch.cat([mean.mT, (spread * varies).mT * factor], 2)


def whitened(problem: Problem, replicas: int, n_rows: int) -> Features:
    """Whitened features with an intercept: from the pool if there is one, else from the stream."""
    if problem.contexts is None:
        return StreamFeatures(problem, replicas, n_rows)
    return PoolFeatures(problem.contexts, whiten=True)
