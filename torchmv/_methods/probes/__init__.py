"""The error of a field, measured against exact sums at a few of its points."""

from torchmv._methods.probes.comparison import Finding
from torchmv._methods.probes.sampling import SAMPLE
from torchmv._methods.probes.survey import Survey

__all__ = ["SAMPLE", "Finding", "Survey"]
