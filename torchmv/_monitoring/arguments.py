from torchmv._monitoring.pacing import NEVER

__all__ = ["NEVER"]
