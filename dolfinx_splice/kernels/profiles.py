"""Turn a user's profile into a ``RadialFunction``, finding its kinks and jumps."""

import inspect
import warnings
from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..errors import AccuracyWarning
from .radial import STANDARD_BREAKS, RadialFunction, panel_nodes, unresolved_part

Profile = Callable[[Floats], Floats]

_MAX_PANELS = 20_000
# How much of a misfit's slope, and of a kink's, counts as a jump.
_WAVES, _KINKS = 1.0, 0.12
_FIRST_BREAKS = np.union1d(STANDARD_BREAKS, np.arange(9, 128, 2) / 128)


def evaluate_profile(profile: Profile, r: Floats) -> Floats:
    """The profile's values at ``r``, checked to be real and finite."""
    with np.errstate(all="ignore"):
        values = np.asarray(profile(r.flatten()))
    if values.dtype.kind not in "biuf" or values.shape not in ((), (r.size,)):
        raise ValueError(
            "The profile must map an array of radii to a real array of the same shape, but gave "
            f"{values.dtype} of shape {values.shape} for shape {(r.size,)}."
        )
    values = np.broadcast_to(values.astype(np.float64), r.size).reshape(r.shape)
    finite = np.isfinite(values)
    if not finite.all():
        raise ValueError(
            f"The profile is NaN or infinite at r = {r[~finite].max():.3g}. It must be finite "
            "for 0 < r < horizon; put a singularity at zero into alpha."
        )
    return values


def require_non_negative(r: Floats, values: Floats) -> None:
    """Refuse a profile that changes sign, as only that of a convolution may."""
    # A profile that ends in zero may dip below it by round-off.
    negative = values < -1e-13 * np.abs(values[r > r.max() / 100]).max()
    if negative.any():
        raise ValueError(
            f"The profile is negative at r = {r[negative].max():.3g}. Only the kernel of a "
            "convolution may be, with normalize=False. Clip it, or subtract two spliced forms."
        )


def sample_profile(profile: Profile, horizon: float) -> tuple[Floats, Floats]:
    """Radii all over the horizon, and the profile's values."""
    breaks = _FIRST_BREAKS[_FIRST_BREAKS <= 1.0]
    r = horizon * panel_nodes(breaks[:-1], breaks[1:])
    return r, evaluate_profile(profile, r)


def find_support(profile: Profile, alpha: float) -> float:
    """The radius beyond which a profile adds nothing to its moments, or infinity."""
    r = 2.0 ** (np.arange(-400, 401) / 8)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(profile(r.copy())) * r ** (5 - alpha))
    last = np.flatnonzero(sizes >= 1e-9 * sizes.max())[-1]
    return float(r[last + 1]) if last + 1 < len(r) else np.inf


def fold_tail(profile: Profile, start: float, alpha: float, dim: int) -> Profile:
    """A profile that holds the kernel's integral beyond ``start`` in a shell up to twice that.

    Points that far away all lie outside the mesh, so only their integral counts.
    """
    edges, (nodes, weights) = 2.0 ** (np.arange(801) / 8), np.polynomial.legendre.leggauss(8)
    halves = start * np.diff(edges)[:, None] / 2
    r = start * edges[:-1, None] + halves * (nodes + 1)
    with np.errstate(all="ignore"):
        values = np.nan_to_num(profile(r.ravel().copy()) * r.ravel() ** (dim - 1 - alpha))
    panels = (values.reshape(r.shape) * halves) @ weights
    ratio = panels[-1] / panels[-2] if panels[-2] > 0 else 0.0
    if not ratio < 1 - 1e-3:
        raise ValueError(
            f"The kernel is not integrable: under an infinite horizon in {dim}D, it must decay "
            f"faster than r**-{dim}. Give it a finite horizon."
        )
    tail = panels.sum() + panels[-1] * ratio / (1 - ratio)  # The rest is a geometric series.
    level = tail * dim / ((2**dim - 1) * start**dim)
    return lambda r: np.where(r < start, profile(r), level * r**alpha)


def resolve_profile(
    profile: Profile, horizon: float, alpha: float, dim: int, *, quiet: bool = False
) -> RadialFunction:
    """``profile(horizon * r) * r**-alpha`` on panels that are halved until they resolve it.

    With ``quiet``, a profile that cannot be resolved is neither an error nor a warning.
    """

    def shape(r: Floats) -> Floats:
        return evaluate_profile(profile, horizon * r) * r**-alpha

    breaks = _FIRST_BREAKS
    while True:
        function = RadialFunction.sample(shape, breaks)
        widths = np.diff(breaks)
        weights = widths * breaks[1:] ** (dim + 1)
        total = weights @ np.abs(function.values).mean(axis=1)
        missed = unresolved_part(function.values)
        split = (missed * weights > 1e-14 * total) & (widths > 1e-13 * breaks[1:])
        split &= missed > 1e-13 * np.abs(function.values).max(axis=1)
        # Beside a jump or an integrable peak, a very short panel holds next to nothing.
        poles = (widths < 1e-9 * breaks[1:]) & (missed * weights > 1e-4 * total)
        if quiet and (poles.any() or len(breaks) + split.sum() > _MAX_PANELS):
            return function
        if poles.any():
            raise ValueError(
                f"The profile is not integrable at r = {horizon * breaks[poles.argmax()]:.6g}. It "
                "may be singular at r = 0 only."
            )
        if not split.any():
            return function
        if len(breaks) + split.sum() > _MAX_PANELS:
            warnings.warn(
                "The kernel's profile is too rough to resolve (about "
                f"{missed @ weights / total:.0e} of it is missed), so tol may not be met. "
                "Smooth the profile.",
                AccuracyWarning,
                stacklevel=2,
            )
            return function
        breaks = np.union1d(breaks, (breaks[:-1] + widths / 2)[split])


def find_details(shape: RadialFunction) -> Floats:
    """The radii at which panels had to be halved: around jumps, kinks and narrow peaks."""
    return np.setdiff1d(shape.breaks, _FIRST_BREAKS)


def check_profile(profile: Profile) -> None:
    """Refuse what is no function of the radius."""
    if not callable(profile):
        raise TypeError(f"profile must be a NumPy function of the radius, got {profile!r}.")
    try:
        inspect.signature(profile).bind(1.0)
    except TypeError:
        raise TypeError(
            "The profile must take one argument, the distance r, as in lambda r: np.exp(-r). Bind "
            "other parameters with a lambda. For a kernel of two points, pass weight=lambda x, y: "
            "... to splice, or use TwoPointKernel in a convolution."
        ) from None
    except ValueError:  # Some built-in functions do not tell their arguments.
        pass


def _misfits(
    shape: RadialFunction, left: Floats, right: Floats, power: float
) -> tuple[Floats, Floats]:
    """On each interval, the part that ``r**power`` times a quartic cannot follow, and the size."""
    t = np.linspace(-1.0, 1.0, 512)
    r = left[:, None] + np.outer(right - left, (t + 1) / 2)
    values, basis = shape(r) * (r / right[:, None]) ** -power, np.linalg.qr(np.vander(t, 5))[0]
    return np.ptp(values - (values @ basis) @ basis.T, axis=1), np.abs(values).max(axis=1)


def find_roughness(shape: RadialFunction) -> Floats:
    """Rows ``(from, to, jump, slope)``: where the function jumps or acts as if it did.

    Over a span of radii it does so by ``jump + slope * span``, since kinks and waves look the more
    like a jump the less they are resolved. On each quarter octave, the part that a quartic cannot
    follow counts as a jump, and that part of a wider interval gives the slope. The last row is the
    drop to zero at the horizon, where a kernel that does not jump has a kink.
    """
    edges, end = 2.0 ** (np.arange(-80, 1) / 4), 1 - 1e-12
    # The samples overlap their neighbours, so that a jump at an edge is seen too.
    left, right = edges[:-1] * 0.98, np.minimum(edges[1:] * 1.02, end)
    jumps, sizes = _misfits(shape, left, right, 0.0)
    # The singularity's errors have a model of their own.
    power = min(shape.exponent_at_zero(), 0.0)
    slopes = np.zeros_like(jumps)
    for factor in (1.0, 1.25, 1.6):
        low, high = left / factor, np.minimum(right * factor, end)
        misfits = _misfits(shape, low, high, power)[0] * (high / right) ** -power
        slopes = np.maximum(slopes, _WAVES * misfits / (high - low))
    rows = np.column_stack([left, right, jumps, slopes])[jumps + slopes * right > 2e-5 * sizes]

    depths, last = 2.0 ** -np.arange(1.0, 9.0), shape.values[shape.breaks[:-1] < 1][-1, -1]
    kink = (np.abs(shape(1 - depths) * (1 - depths) ** -power - last) / depths).max()
    return np.vstack([rows, [1.0, 1.0, abs(last), _KINKS * kink]])
