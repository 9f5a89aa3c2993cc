"""`torchmv check`, by which users verify their own machine."""

# Known without importing the checks, for the command's help.
PARTS = ("native", "fields", "schemes", "resume", "compiler", "speed")
