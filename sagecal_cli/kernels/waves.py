"""Sines, cosines and exponentials on lanes, good to about one unit in float32's last place.

The polynomials are minimax fits on [−½, ½] that are exactly 1 at 0.
"""

from typing import Any

from sagecal_cli.kernels.lanes import (
    fixed_point,
    nearest,
    single,
    times_minus_one_to,
    times_two_to,
    where_less,
)
from sagecal_cli.kernels.runtime import inlined

_PI = 3.141592653589793
# Below 2 to this power a factor counts as zero, since arithmetic on subnormal numbers is slow.
_LEAST_EXPONENT = -48.0
# In float64, a sum with the first is rounded to an even number, and one with the second to 2⁻³¹.
_TO_EVEN, _TO_FIXED_POINT = 1.5 * 2.0**53, 1.5 * 2.0**21


@inlined
def central_sinc(x: Any) -> Any:
    """`sinc` for |x| < ½, where the two agree to the last bit."""
    x2 = x * x
    return 1 + x2 * (-1.6449335 + x2 * (0.8117187 + x2 * (-0.19046289 + x2 * 0.024756864)))


@inlined
def central_phasor(x: Any) -> tuple[Any, Any]:
    """`phasor` for |x| < ½ in float32, where the two agree to the last bit."""
    x2 = x * x
    tail = 4.0587053 + x2 * (-1.3351613 + x2 * (0.23468152 - x2 * 0.02395865))
    return 1 + x2 * (-4.934802 + x2 * tail), _PI * x * central_sinc(x)


@inlined
def phasor(half_turns: Any) -> tuple[Any, Any]:
    """Return cos πx and sin πx in float32, for x in float64.

    Whole half turns come off before the rounding, so long baselines lose no accuracy.
    """
    whole = nearest(half_turns)
    cos, sin = central_phasor(single(half_turns - whole))
    return times_minus_one_to(cos, whole), times_minus_one_to(sin, whole)


@inlined
def reduced(half_turns: Any) -> tuple[Any, Any]:
    """Return r and s in float32, such that `phasor` is s times the `central_phasor` of r.

    It is quicker than `phasor`'s own way, and resolves the argument to 2⁻³¹.
    """
    offset = (_TO_EVEN + _TO_FIXED_POINT) - (half_turns + _TO_EVEN)
    rest, sign = fixed_point(half_turns + offset)
    return rest * 2.0**-32, sign


@inlined
def sinc(x: Any) -> Any:
    """Return sin(πx)/(πx), with its sign, for x in float32."""
    whole = nearest(x)
    rest = x - whole
    ratio = where_less(whole * whole, 0.5, 1, rest / x)
    return times_minus_one_to(central_sinc(rest) * ratio, whole)


@inlined
def decay(x: Any) -> Any:
    """Return 2^x, for x ≤ 0 in float32."""
    whole = nearest(x)
    r = x - whole
    tail = 0.055503592 + r * (0.009618064 + r * (0.0013391151 + r * 0.00015462073))
    power = times_two_to(1 + r * (0.6931472 + r * (0.2402265 + r * tail)), whole)
    return where_less(x, _LEAST_EXPONENT, 0, power)


@inlined
def product(a_re: Any, a_im: Any, b_re: Any, b_im: Any) -> tuple[Any, Any]:
    """Return the real and imaginary parts of a·b."""
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re
