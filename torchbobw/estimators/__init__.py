"""Loss estimators: each gives Σ̂†x for the played arm, so that θ̂_t(A_t) = Σ̂†X_t ℓ_t."""

from torchbobw.estimators.base import Estimator, Play
from torchbobw.estimators.exact_inverse import ExactInverse
from torchbobw.estimators.expected_resampling import ExpectedResampling
from torchbobw.estimators.geometric_resampling import GeometricResampling
from torchbobw.estimators.implicit_exploration import ImplicitExploration
from torchbobw.estimators.importance_weighted import ImportanceWeighted

__all__ = [
    "Estimator",
    "ExactInverse",
    "ExpectedResampling",
    "GeometricResampling",
    "ImplicitExploration",
    "ImportanceWeighted",
    "Play",
]
