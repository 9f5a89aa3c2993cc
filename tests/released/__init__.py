"""Runs and checkpoints that release 0.1.0 left unfinished, which every later one must finish."""
