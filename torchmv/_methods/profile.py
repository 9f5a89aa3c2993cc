"""A kernel of distance, given by its profile."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv._device import by_axis, is_plain, peak, pieces, tile, traced

Profile = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class RadialKernel:
    """k(x, y) = f(|x − y|), or with `vector` f(|x − y|) (x − y), from differences.

    A pair at distance 0 gives 0 if f(0) is not finite. Its distance passes no gradient on.
    """

    profile: Profile
    vector: bool = False

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """The kernel on points (..., d), of shape (..., 1) or (..., d)."""
        z = x - y
        if z.shape[-1] == 1 and is_plain(z) and self._is_plain_at_zero(z):
            f = self.of_distances(z[..., 0].abs()).unsqueeze(-1)  # Much faster than a root.
        else:
            f = self.of_squares(z.square().sum(-1)).unsqueeze(-1)
        return f * z if self.vector else f

    def of_distances(self, r: Tensor) -> Tensor:
        """f(r), checked for its shape."""
        f = self.profile(r)
        if not isinstance(f, Tensor) or f.is_complex():
            got = f.dtype if isinstance(f, Tensor) else repr(f)
            raise TypeError(
                f"The profile must return a real tensor, one number a distance; got {got}. For a "
                "constant, return torch.full_like(r, c)."
            )
        if f.shape != r.shape:
            raise ValueError(
                f"The profile must map distances to numbers entry by entry, but it maps shape "
                f"{tuple(r.shape)} to {tuple(f.shape)}. For a force f(r) (x − y), return f(r) and "
                "pass vector=True. For a network, use lambda r: net(r[..., None])[..., 0]."
            )
        return f.to(r.dtype)

    @torch.no_grad()
    def fault(self, x: Tensor, y: Tensor) -> str | None:
        """A message if f is not finite at some positive |x − y|. Waits for the device."""
        for rows in pieces(x.shape[-2], tile(x) // (y.shape[:-1].numel())):
            r = torch.cdist(x[..., rows, :], y, compute_mode="donot_use_mm_for_euclid_dist")
            bad = (r > 0) & ~self.of_distances(r).isfinite()
            if peak(bad):
                low, high = -peak(-r.where(bad, torch.inf)), peak(r.where(bad, 0))
                where = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
                return (
                    f"The profile of Radial is not finite at a distance of {where}. It may be "
                    "singular at 0 only. Look for a root or a logarithm of a negative number, a "
                    f"division by 0, or a power that overflows {r.dtype}."
                )
        return None

    @torch.no_grad()
    def with_sizes(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """k (*batch, n, m, C) and |k| on all pairs, in few operations. Waits for the device."""
        z = by_axis(x)[..., None] - by_axis(y)[..., None, :]
        first, *others = z.unbind(-3)
        r = first.square()
        for other in others:
            r.addcmul_(other, other)
        with WithoutUnderflow():
            f = self.of_distances(r.sqrt_())
        if peak(coincide := r.amin(-1) == 0):
            rows = coincide.nonzero(as_tuple=True)
            f = f.index_put(rows, f[rows].where(r[rows] != 0, f[rows].nan_to_num(0, 0, 0)))
        if not self.vector:
            return f[..., None], f.abs()
        return z.mul_(f.unsqueeze(-3)).movedim(-3, -1), f.abs().mul_(r)

    def size(self, r: Tensor) -> Tensor:
        """|k| at distance r."""
        f = self.of_distances(r).abs()
        return f * r if self.vector else f

    def of_squares(self, squares: Tensor) -> Tensor:
        """f(√squares), with 0 in place of an f(0) that is not finite."""
        if is_plain(squares) and self._is_plain_at_zero(squares):
            return self.of_distances(squares.sqrt())
        apart = squares != 0
        with torch.no_grad():
            tiny = squares.new_full((1,), torch.finfo(squares.dtype).tiny ** 0.75)
            at_zero, beside = self.of_distances(torch.cat([0 * tiny, tiny])).unbind()
            # No infinite slope may enter the backward pass, where 0 · ∞ would be NaN. So f is taken
            # just beside 0 if it has the same value there, and far off if it is to be left out.
            finite = at_zero.isfinite()
            far = squares.amax().sqrt() if squares.numel() else tiny
            stand_in = torch.where(finite, tiny * (at_zero == beside), torch.where(far > 0, far, 1))
        r = torch.where(apart, torch.where(apart, squares, 1).sqrt(), stand_in)
        return torch.where(apart | finite, self.of_distances(r), 0)

    def _is_plain_at_zero(self, like: Tensor) -> bool:
        """Whether f(0) is finite and has no gradient. Waits for the device."""
        at_zero = self.of_distances(like.new_zeros(1))
        return not traced(at_zero) and math.isfinite(peak(at_zero))


class WithoutUnderflow(TorchFunctionMode):
    """Within this context, `exp` gives 0 in place of a subnormal number.

    A CPU's `exp` takes a hundred times as long when its result underflows, and that of a narrow
    Gaussian does on nearly all pairs.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        x = args[0] if args and not kwargs and func in (torch.exp, Tensor.exp) else None
        if not isinstance(x, Tensor) or not x.is_floating_point():
            return func(*args, **kwargs or {})
        tiny = torch.finfo(x.dtype).tiny
        return torch.threshold(x.clamp(min=math.log(8 * tiny)).exp_(), 16 * tiny, 0)
