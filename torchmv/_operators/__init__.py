"""The passes over particles. Each is defined in torch, and has a twin in C++ for CPUs."""
