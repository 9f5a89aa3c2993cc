"""Equations."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor, nn

from torchmv._arguments import hold
from torchmv._boundaries import Boundary
from torchmv._interactions.interaction import Interaction
from torchmv._law import Law

Value = TypeVar("Value", bound=Tensor | float)
Coefficient = Interaction | Tensor | float
# A function of (t, x, law) that gives the state after a step.
Reset = Callable[[Tensor, Tensor, Law], Tensor]
SDE_TYPES = ("ito", "stratonovich")


class SDE(nn.Module):
    """dX = drift dt + diffusion dW + common_diffusion dW⁰, with coefficients that see X's law.

    Each method gets the time as a tensor of shape (), the state x (*batch, N, d) and its `Law`.
    It returns a number, or a tensor that broadcasts to its full shape. If `solve` is given a
    `context`, each gets that as a fourth argument.

    Attributes:
        noise_dim: None for diagonal noise, where the diffusion has x's shape. If it is m, W has m
            components and the diffusion is a matrix, (*batch, N, d, m).
        common_noise_dim: The same for W⁰, which all particles of a system share.
        sde_type: "ito" or "stratonovich": the sense of both stochastic integrals.
        boundary: `Periodic`, `Reflecting`, `Absorbing` or None; or a function, method or module
            that maps (t, x, law) at the end of each step to the state to go on from.
        dim: The dimension that the state must have, or None for any.
        period: The period of a state that is an angle and is left unwrapped, for monitoring:
            a number, or one for each axis, with inf for an axis that is no angle.

    Examples:
        >>> class Herding(mv.SDE):
        ...     def drift(self, t, x, law):
        ...         return law.mean() - x
        ...
        ...     def diffusion(self, t, x, law):
        ...         return 0.0
        >>> mv.solve(Herding(), torch.tensor([[0.0], [4.0]]), t1=0.5, dt=0.5).x.tolist()
        [[1.0], [3.0]]
    """

    noise_dim: int | None = None
    common_noise_dim: int | None = None
    sde_type: str = "ito"
    boundary: Boundary | Reset | None = None
    dim: int | None = None
    period: float | Sequence[float] | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # Python would take `boundary = reset` in the body of a class for a method.
        if inspect.isfunction(f := vars(cls).get("boundary")):
            arguments = inspect.signature(f).parameters.values()
            if sum(argument.default is argument.empty for argument in arguments) == 3:
                cls.boundary = staticmethod(f)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "boundary" and isinstance(vars(self).get(name), nn.Module):
            delattr(self, name)  # Otherwise torch would accept only another module.
        super().__setattr__(name, value)
        if name == "boundary":
            # torch keeps a submodule where the class's attribute would hide it.
            vars(self)[name] = value

    def drift(self, t: Tensor, x: Tensor, law: Law) -> Tensor | float:
        """The coefficient of dt, of x's shape."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(self, t, x, law).")

    def diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor | float:
        """The coefficient of dW."""
        raise NotImplementedError(
            f"{type(self).__name__} must define diffusion(self, t, x, law). "
            "Return 0.0 for no noise."
        )

    def common_diffusion(self, t: Tensor, x: Tensor, law: Law) -> Tensor | float:
        """The coefficient of dW⁰; none unless a subclass defines it."""
        return 0.0


class McKeanVlasov(SDE):
    """dX = E[a(X, Y)] dt + E[b(X, Y)] dW, where Y is an independent copy of X.

    Each coefficient is an interaction, a number, a tensor or an `nn.Parameter`. The other
    arguments set the attributes of `SDE`.

    Examples:
        >>> sde = mv.McKeanVlasov(drift=mv.Direct(lambda x, y: y - x), diffusion=0.0)
        >>> mv.solve(sde, torch.tensor([[0.0], [4.0]]), t1=0.5, dt=0.5).x.tolist()
        [[1.0], [3.0]]
    """

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        noise_dim: int | None = None,
        *,
        common_diffusion: Coefficient = 0.0,
        common_noise_dim: int | None = None,
        boundary: Boundary | Reset | None = None,
        sde_type: str | None = None,
    ) -> None:
        super().__init__()
        self.noise_dim, self.common_noise_dim = noise_dim, common_noise_dim
        if boundary is not None:
            self.boundary = boundary
        if sde_type is not None:
            self.sde_type = sde_type
        terms = {"drift": drift, "diffusion": diffusion, "common_diffusion": common_diffusion}
        for name, term in terms.items():
            if isinstance(term, Interaction):
                self.add_module(f"{name}_term", term)
            elif callable(term):
                raise TypeError(
                    f"{name} must be an interaction or a constant, got {term!r}. Wrap a kernel "
                    "k(x, y) in mv.Projected; for a function of (t, x, law), subclass mv.SDE."
                )
            else:
                hold(self, f"{name}_term", term, label=name)

    def drift(self, t: Tensor, x: Tensor, law: Law, context: object = None) -> Tensor | float:
        return _evaluate(self.drift_term, x, law, None)

    def diffusion(self, t: Tensor, x: Tensor, law: Law, context: object = None) -> Tensor | float:
        return _evaluate(self.diffusion_term, x, law, self.noise_dim)

    def common_diffusion(
        self, t: Tensor, x: Tensor, law: Law, context: object = None
    ) -> Tensor | float:
        return _evaluate(self.common_diffusion_term, x, law, self.common_noise_dim)


def has_common_noise(sde: SDE) -> bool:
    """Whether the model's common noise may be other than 0."""
    if "common_diffusion" in sde.__dict__:
        return True
    if type(sde).common_diffusion is McKeanVlasov.common_diffusion:
        term: object = sde.common_diffusion_term
        return not isinstance(term, float) or term != 0
    return type(sde).common_diffusion is not SDE.common_diffusion


def _evaluate(term: Any, x: Tensor, law: Law, columns: int | None) -> Tensor | float:
    if not isinstance(term, nn.Module):
        return like(term, x)
    field = term(x, law)
    # A scalar kernel gives one number a particle.
    if field.ndim == x.ndim - 1:
        return field[..., None] if columns is None else field[..., None, None]
    return field


def like(value: Value, x: Tensor) -> Value:
    """A number as it is, or a tensor in x's dtype and on its device."""
    return value.to(x) if isinstance(value, Tensor) else value  # type: ignore[return-value]
