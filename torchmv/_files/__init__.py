"""Users' files: text in any common encoding, tables and clouds of particles."""

from torchmv._files.clouds import memory_to_read, read_cloud

__all__ = ["memory_to_read", "read_cloud"]
