"""The result of `estimate`, and how it prints."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

# The most entries of an observable that are printed.
_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Estimate:
    """An observable with the sizes of its errors, each in its shape. It prints as a budget.

    The limit of many particles and short steps should lie within
    `step_error + interaction_error + 2 * sampling_error` of `value`.

    Attributes:
        value: The observable at this dt, N and `tol`.
        sampling_error: One standard deviation of `value` over independent systems.
        step_error: The size of its bias from the time step.
        interaction_error: The size of its error from the approximate fields.
    """

    value: Tensor
    sampling_error: Tensor
    step_error: Tensor
    interaction_error: Tensor
    _budget: str = field(repr=False)

    def __str__(self) -> str:
        return self._budget


@dataclass(frozen=True)
class Source:
    """One source of error.

    Attributes:
        name: What it is called.
        setting: The setting that governs it, with its present value.
        size: The error, in the observable's shape.
        remedy: The change that would about halve it.
        weight: How many times it counts in the interval.
    """

    name: str
    setting: str
    size: Tensor
    remedy: str
    weight: int = 1


def budget(value: Tensor, sources: list[Source]) -> str:
    """A table of the errors, and the setting behind the largest."""
    sizes = torch.stack([source.weight * source.size.flatten() for source in sources])
    total = sizes.sum(0)
    shown = total.topk(min(_SHOWN, len(total))).indices.sort().values

    def row(label: str, entries: Tensor, digits: int, note: str) -> str:
        cells = "".join(f"{entry:>13.{digits}g}" for entry in entries.flatten()[shown].tolist())
        return f"{label:<18}{cells}   {note}".rstrip()

    which = f"entries {shown.tolist()} of {len(total)}" if len(shown) < len(total) else ""
    lines = [row("value", value, 6, which)]
    lines += [row(source.name, source.size, 2, source.setting) for source in sources]
    if not total.any():
        return "\n".join([*lines, "No error was found."])
    # Entries may have different units, so each votes by the shares of its own total.
    largest = sources[int((sizes / total).nan_to_num().sum(1).argmax())]
    return "\n".join([*lines, f"The {largest.name} matters most: {largest.remedy}."])
