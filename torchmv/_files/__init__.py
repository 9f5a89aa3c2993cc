"""Users' files: text in any common encoding, tables and clouds of particles."""

from torchmv._files.clouds import read_cloud

__all__ = ["read_cloud"]
