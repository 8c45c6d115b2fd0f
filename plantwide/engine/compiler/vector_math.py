"""Each operation of a tape on SIMD lanes. LLVM would split exp, log and pow into scalar calls."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

from numpy.polynomial import Chebyshev, Polynomial

from plantwide.engine.compiler.gather import Gather
from plantwide.engine.compiler.lanes import DOUBLE, FLOAT, INT32, ONE_BITS, Lanes
from plantwide.engine.noise import mixed
from plantwide.errors import InputError

# ln 2 in two parts. The first ends in 21 zero bits, so that its multiples are exact.
_LN2_HIGH, _LN2_LOW = float.fromhex("0x1.62e42feep-1"), 1.9082149292705877e-10
# Adding it leaves the nearest integer in the lowest bits, with the bias of two exponents.
_ROUNDER = 1.5 * 2.0**52 + 2 * 1023
_SQRT_HALF_BITS, _TWO_52_BITS = 0x3FE6A09E667F3BCD, 0x433 << 52


def _economised(series: Sequence[float], domain: Sequence[float], degree: int) -> list[float]:
    """A power series cut down to `degree` so that its error is spread evenly over `domain`."""
    shorter = Polynomial(series).convert(domain, Chebyshev).cutdeg(degree)
    return list(shorter.convert(kind=Polynomial).coef)


_TAYLOR = [1 / math.factorial(k) for k in range(20)]
_EXP_TAIL = _economised(_TAYLOR[2:], (-math.log(2) / 2, math.log(2) / 2), 9)
_COSINE, _SINE = (
    _economised([(-1) ** k * c for k, c in enumerate(_TAYLOR[i::2])], (0, math.pi**2 / 4), 4)
    for i in (0, 1)
)
"""In the square of an angle of at most π/2. The sine is divided by the angle."""


def exp(x: Lanes, low: Lanes | None = None) -> Lanes:
    """e^(x + low), as 2ⁿ eʳ with |r| <= ln(2)/2."""
    x = (x > 710.0).choose(710.0, x)
    x = (x < -746.0).choose(-746.0, x)
    rounded = x.fma(1 / math.log(2), _ROUNDER)
    n = rounded - _ROUNDER
    r = n.fma(-_LN2_LOW, n.fma(-_LN2_HIGH, x))
    r = r if low is None else r + low
    return _times_power_of_two(r.fma(r.fma(_polynomial(r, _EXP_TAIL), 1.0), 1.0), rounded)


def log(x: Lanes) -> Lanes:
    """The natural logarithm, as k ln 2 + 2 atanh((m − 1)/(m + 1)) for x = 2ᵏ m."""
    k, m = _split(x)
    f = m - 1.0
    s = f / (m + 1.0)
    # 2s is f − s f, which keeps the rounding of s out of the leading term.
    small = s.fma(_atanh_tail(s) - f, k * _LN2_LOW)
    return _log_edges(x, k.fma(_LN2_HIGH, f + small))


def power(x: Lanes, y: Lanes) -> Lanes:
    """x to the power of y. The logarithm carries extra digits, since y multiplies its error."""
    size = abs(x)
    high, low = _precise_log(size)
    high = _log_edges(size, high)
    product = y * high
    low = y.fma(low, y.intrinsic("fma", high, -product))
    result = exp(product, (abs(product) < 800.0).choose(low, 0.0))
    result = (y.equals(0.0) | size.equals(1.0) & y.equals(y) | x.equals(1.0)).choose(1.0, result)
    whole = y.intrinsic("floor").equals(y)
    odd = whole & ~(y * 0.5).intrinsic("floor").equals(y * 0.5)
    result = odd.choose(result.intrinsic("copysign", x), result)
    return ((x < 0.0) & (x > -math.inf) & ~whole).choose(math.nan, result)


def inverse_erf(x: Lanes) -> Lanes:
    """Winitzki's approximation, refined by Halley's method on erfc."""
    size, a = abs(x), 0.147
    logarithm = (-(size * size)).from_libm("log1p")
    shift = logarithm.fma(0.5, 2 / (math.pi * a))
    y = ((shift * shift - logarithm / a).intrinsic("sqrt") - shift).intrinsic("sqrt")
    y = (size < 1e-3).choose(size * (math.sqrt(math.pi) / 2), y)
    for _ in range(3):
        miss = (size < 0.5).choose(y.from_libm("erf") - size, -(size - 1.0) - y.from_libm("erfc"))
        y = y - miss / y.fma(miss, exp(-(y * y)) * (2 / math.sqrt(math.pi)))
    return size.equals(1.0).choose(math.inf, y).intrinsic("copysign", x)


def normal_pair(state: Lanes) -> list[Lanes]:
    """`noise.normal` at 2k and 2k + 1, given key + k × GOLDEN. Singles fit twice the lanes."""
    bits: Lanes = mixed(state)
    first = ((bits >> 33).converted("trunc", INT32) | 1).converted("sitofp", FLOAT)
    shifted = first.reinterpreted() + (0x3F800000 - 0x3F3504F3)  # as in _split
    k = (shifted >> 23).converted("sitofp", FLOAT) - (127.0 + 31.0)
    m = ((shifted & (2**23 - 1)) + 0x3F3504F3).reinterpreted()
    s = (m - 1.0) / (m + 1.0)
    square = s.fma(_polynomial(s * s, [-4 / n for n in (1, 3, 5, 7)]), k * (-2 * math.log(2)))
    radius = square.intrinsic("sqrt")
    half = bits.converted("trunc", INT32).converted("sitofp", FLOAT) * (math.pi * 2.0**-32)
    sine, cosine = half * _polynomial(half * half, _SINE), _polynomial(half * half, _COSINE)
    twice = (radius + radius) * sine
    return [z.converted("fpext", DOUBLE) for z in (twice * cosine, (-twice).fma(sine, radius))]


def _times_power_of_two(x: Lanes, rounded: Lanes) -> Lanes:
    """x 2ⁿ, given n + _ROUNDER. Two factors let the ends of the range overflow and underflow."""
    exponents = rounded.reinterpreted()
    first = exponents >> 1
    factors = [(part << 52).reinterpreted() for part in (first, exponents - first)]
    return x * factors[0] * factors[1]


def _split(x: Lanes) -> tuple[Lanes, Lanes]:
    """k and m with x = 2ᵏ m and m between √½ and √2."""
    subnormal = x < 2.0**-1022
    bits = subnormal.choose(x * 2.0**54, x).reinterpreted() + (ONE_BITS - _SQRT_HALF_BITS)
    k = _to_double(bits >> 52) - subnormal.choose(1023.0 + 54, 1023.0)
    return k, ((bits & (2**52 - 1)) + _SQRT_HALF_BITS).reinterpreted()


def _precise_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(x) as the sum of two doubles."""
    k, m = _split(x)
    f, denominator = m - 1.0, m + 1.0
    inverse = 1.0 / denominator
    s = f * inverse
    missing = (-s).intrinsic("fma", denominator, f) - s * (m - (denominator - 1.0))
    small = s.fma(_atanh_tail(s), (missing * inverse).fma((s * s).fma(2.0, 2.0), k * _LN2_LOW))
    whole, twice = k * _LN2_HIGH, s + s
    large = whole + twice
    small = small + (twice - (large - whole))
    high = large + small
    return high, small - (high - large)


def _atanh_tail(s: Lanes) -> Lanes:
    """2 atanh(s)/s − 2, for |s| < 0.172."""
    square = s * s
    return square * _polynomial(square, [2 / k for k in range(3, 25, 2)])


def _log_edges(x: Lanes, regular: Lanes) -> Lanes:
    below = x.equals(0.0).choose(-math.inf, math.nan)
    return (x > 0.0).choose(x.equals(math.inf).choose(x, regular), below)


def _to_double(integer: Lanes) -> Lanes:
    """For integers below 2⁵². Few processors convert 64-bit vectors directly."""
    return (integer | _TWO_52_BITS).reinterpreted() - 2.0**52


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Lowest power first. Even and odd powers form two chains, which run side by side."""
    square, chains = x * x, []
    for *rest, highest in (coefficients[::2], coefficients[1::2]):
        chain = x.like(highest)
        for coefficient in reversed(rest):
            chain = chain.fma(square, coefficient)
        chains.append(chain)
    return chains[1].fma(x, chains[0])


def _from_libm(name: str, x: Lanes, *others: Lanes) -> Lanes:
    return x.from_libm(name, *others)


_LIBM = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf expm1 log1p hypot"
_ON_NUMBERS: dict[str, Callable[..., Lanes]] = {
    **{name: partial(_from_libm, name) for name in [*_LIBM.split(), "fmod", "remainder"]},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le")},
    "div": operator.truediv,
    "fabs": abs,
    "inv": lambda a: 1.0 / a,
    "fma": Lanes.fma,
    "fms": lambda a, b, c: a.fma(b, -c),
    "fnma": lambda a, b, c: (-a).fma(b, c),
    "sqrt": lambda a: a.intrinsic("sqrt"),
    "floor": lambda a: a.intrinsic("floor"),
    "ceil": lambda a: a.intrinsic("ceil"),
    "copysign": lambda a, b: a.intrinsic("copysign", b),
    "sign": lambda a: (a > 0.0).choose(1.0, (a < 0.0).choose(-1.0, a)),
    # As C's, these two pass over an operand that is NaN.
    "fmin": lambda a, b: a.equals(a).choose((b < a).choose(b, a), b),
    "fmax": lambda a, b: a.equals(a).choose((b > a).choose(b, a), b),
    "lesser": lambda a, b: (a < b).choose(a, b),
    "greater": lambda a, b: (a > b).choose(a, b),
    "eq": Lanes.equals,
    "ne": Lanes.differs,
    "exp": exp,
    "log": log,
    "pow": power,
    "constpow": power,
    "erfinv": inverse_erf,
    "printme": lambda a, _: a,
}
_ON_TRUTHS: dict[str, Callable[..., Lanes]] = {
    "not": lambda a: ~a.truth(),
    "and": lambda a, b: a.truth() & b.truth(),
    "or": lambda a, b: a.truth() | b.truth(),
    "if_else_zero": lambda condition, a: condition.truth().choose(a.number(), 0.0),
    "select": lambda condition, a, b: condition.truth().choose(a.number(), b.number()),
}


def apply(operation: str | Gather, arguments: Sequence[Lanes]) -> Lanes:
    """One operation of a tape. Comparisons give truth values, which are converted on demand."""
    if isinstance(operation, Gather):
        return operation(arguments[0].number())
    if operation in _ON_TRUTHS:
        return _ON_TRUTHS[operation](*arguments)
    if operation not in _ON_NUMBERS:
        raise InputError(f"the compiled engine has no {operation!r}; use the reference engine")
    return _ON_NUMBERS[operation](*(argument.number() for argument in arguments))
