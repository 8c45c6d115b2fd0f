"""Arithmetic on SIMD vectors that writes LLVM instructions as it goes."""

from typing import Any, TypeAlias

from llvmlite import ir

from plantwide.engine.compiler.jit import has_feature

DOUBLE, FLOAT, INT64, INT32 = ir.DoubleType(), ir.FloatType(), ir.IntType(64), ir.IntType(32)
ONE_BITS = 0x3FF << 52
_BIT = ir.IntType(1)
_SAME_SIZE = {DOUBLE: INT64, INT64: DOUBLE, FLOAT: INT32, INT32: FLOAT}
Operand: TypeAlias = "Lanes | float"


class Lanes:
    """A vector of floating-point numbers, unsigned integers or truth values, one for each run."""

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        self.builder, self.value, self.width = builder, value, int(value.type.count)

    def __add__(self, other: Operand) -> "Lanes":
        return self._binary("fadd" if self._floating else "add", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._binary("fsub" if self._floating else "sub", other)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._binary("fmul" if self._floating else "mul", other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._binary("fdiv", other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return self._made(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def __and__(self, other: Operand) -> "Lanes":
        return self._logical("and_", other)

    def __or__(self, other: Operand) -> "Lanes":
        return self._logical("or_", other)

    def __xor__(self, other: Operand) -> "Lanes":
        return self._binary("xor", other)

    def __invert__(self) -> "Lanes":
        return self ^ (1 if self._narrow else -1)

    def __lshift__(self, bits: int) -> "Lanes":
        return self._binary("shl", bits)

    def __rshift__(self, bits: int) -> "Lanes":
        return self._binary("lshr", bits)

    def __lt__(self, other: Operand) -> "Lanes":
        return self._compared("<", other)

    def __le__(self, other: Operand) -> "Lanes":
        return self._compared("<=", other)

    def __gt__(self, other: Operand) -> "Lanes":
        return self._compared(">", other)

    def equals(self, other: Operand) -> "Lanes":
        """Where the two are equal, which NaN never is."""
        return self._compared("==", other)

    def differs(self, other: Operand) -> "Lanes":
        """Where the two are not equal."""
        return self._made(self.builder.fcmp_unordered("!=", self.value, self.like(other).value))

    def like(self, number: Operand) -> "Lanes":
        """A number in every lane, of this vector's type."""
        if isinstance(number, Lanes):
            return number
        return self._made(ir.Constant(self.value.type, float(number) if self._floating else number))

    def choose(self, if_true: Operand, if_false: Operand) -> "Lanes":
        """For a truth value: one operand or the other, in each lane."""
        double = self._made(ir.Constant(self._vector_of(DOUBLE), None))
        choices = (double.like(operand).value for operand in (if_true, if_false))
        return self._made(self.builder.select(self._narrowed().value, *choices))

    def truth(self) -> "Lanes":
        """Where a number is not zero. A truth value stays as it is."""
        return self.differs(0.0) if self._floating else self

    def number(self) -> "Lanes":
        """A truth value as 1.0 or 0.0. A number stays as it is."""
        if self._floating or self._narrow:
            return self if self._floating else self.choose(1.0, 0.0)
        return (self & ONE_BITS).reinterpreted()

    def any(self) -> Any:
        """For a truth value: the scalar that says whether it holds in some lane."""
        packed = self.builder.bitcast(self._narrowed().value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def reinterpreted(self) -> "Lanes":
        """The bits of floating-point numbers as integers, or the other way round."""
        return self.converted("bitcast", _SAME_SIZE[self.value.type.element])

    def converted(self, instruction: str, element: ir.Type) -> "Lanes":
        """The result of one of LLVM's conversions, such as "trunc"."""
        return self._made(getattr(self.builder, instruction)(self.value, self._vector_of(element)))

    def fma(self, factor: Operand, term: Operand) -> "Lanes":
        """self × factor + term, rounded once where the processor can."""
        return self.intrinsic("fmuladd", factor, term)

    def intrinsic(self, name: str, *others: Operand) -> "Lanes":
        """One of LLVM's operations on floating-point vectors."""
        values = [self.value, *(self.like(other).value for other in others)]
        suffix = f"v{self.width}{self.value.type.element.intrinsic_name}"
        return self._made(self._call(f"llvm.{name}.{suffix}", values))

    def opaque(self) -> "Lanes":
        """The same numbers, of which LLVM no longer knows how they were made. It costs nothing."""
        return self.intrinsic("arithmetic.fence")

    def from_libm(self, name: str, *others: "Lanes") -> "Lanes":
        """A function of the C library, called for one lane after the other."""
        builder, result = self.builder, self.value
        for lane in map(INT32, range(self.width)):
            scalars = [builder.extract_element(v.value, lane) for v in (self, *others)]
            result = builder.insert_element(result, self._call(name, scalars), lane)
        return self._made(result)

    @property
    def _floating(self) -> bool:
        return self.value.type.element in (DOUBLE, FLOAT)

    @property
    def _narrow(self) -> bool:
        return bool(self.value.type.element == _BIT)

    def _logical(self, instruction: str, other: Operand) -> "Lanes":
        if isinstance(other, Lanes) and _has_wide_truths():
            return self._widened()._binary(instruction, other._widened())
        return self._binary(instruction, other)

    def _widened(self) -> "Lanes":
        """A truth value in all 64 bits of its lane, as a comparison leaves it.

        LLVM would pack it into fewer, and unpack it for each use.
        """
        if not self._narrow:
            return self
        mask = self.converted("sext", INT64).reinterpreted()
        return mask.opaque().reinterpreted()

    def _narrowed(self) -> "Lanes":
        if self._narrow:
            return self
        return self._made(self.builder.icmp_signed("<", self.value, self.like(0).value))

    def _call(self, name: str, values: list[Any]) -> Any:
        module, kind = self.builder.module, values[0].type
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [value.type for value in values]), name)
        return self.builder.call(module.globals[name], values)

    def _binary(self, instruction: str, other: Operand) -> "Lanes":
        return self._made(getattr(self.builder, instruction)(self.value, self.like(other).value))

    def _compared(self, relation: str, other: Operand) -> "Lanes":
        return self._made(self.builder.fcmp_ordered(relation, self.value, self.like(other).value))

    def _vector_of(self, element: ir.Type) -> ir.VectorType:
        return ir.VectorType(element, self.width)

    def _made(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)


def _has_wide_truths() -> bool:
    """AVX-512 has registers of its own for truth values."""
    return has_feature("avx2") and not has_feature("avx512f")


def broadcast(builder: ir.IRBuilder, scalar: Any, width: int) -> Lanes:
    """A scalar in every lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    first = builder.insert_element(blank, scalar, INT32(0))
    everywhere = ir.Constant(ir.VectorType(INT32, width), None)
    return Lanes(builder, builder.shuffle_vector(first, blank, everywhere))
