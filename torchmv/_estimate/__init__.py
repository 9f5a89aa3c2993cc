"""The whole error of an observable: from the step, from sampling and from the interaction."""

from torchmv._estimate.budget import Estimate
from torchmv._estimate.entry import estimate

__all__ = ["Estimate", "estimate"]
