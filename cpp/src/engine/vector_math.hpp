// numpy's functions for which xsimd has no twin, or one that rounds or overflows where numpy's does
// not. For *.isa.cpp files only.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <numbers>
#include <xsimd/xsimd.hpp>

namespace simgrad::engine::SIMGRAD_ISA {

template <class V>
V not_a_number() {
  constexpr auto kValue = std::numeric_limits<typename V::value_type>::quiet_NaN();
  return V(kValue);
}

/// Calls `function` on the doubles in each lane.
template <class Function, class V, class... More>
V by_lanes(const Function& function, V first, More... more) {
  using T = typename V::value_type;
  struct Lanes {
    explicit Lanes(V all) { all.store_unaligned(values); }
    T values[V::size];  // NOLINT(modernize-avoid-c-arrays): std::array has inline functions
  };
  return [&](Lanes result, const auto&... others) {
    for (std::size_t i = 0; i < V::size; ++i) {
      result.values[i] = static_cast<T>(function(result.values[i], others.values[i]...));
    }
    return V::load_unaligned(result.values);
  }(Lanes(first), Lanes(more)...);
}

/// xsimd reduces an angle by a method that suits the largest in the vector, so one lane's last bit
/// would depend on the others. Here angles that take different methods never share a vector.
template <class V, class Vector, class Scalar>
V periodic(V angle, const Vector& of_vector, const Scalar& of_scalar) {
  constexpr bool kIsSingle = sizeof(typename V::value_type) == sizeof(float);
  const auto is_small = xsimd::abs(angle) <= V(62);
  const V small = of_vector(xsimd::select(is_small, angle, V(0)));
  if (xsimd::all(is_small)) return small;
  const auto is_medium =
      (xsimd::abs(angle) > V(63)) & (xsimd::abs(angle) <= V(kIsSingle ? 200 : 8e5));
  const V medium = of_vector(xsimd::select(is_medium, angle, V(0)));
  const V found = xsimd::select(is_small, small, medium);
  if (xsimd::all(is_small | is_medium)) return found;
  return xsimd::select(is_small | is_medium, found, by_lanes(of_scalar, angle));
}

/// a b + c with one rounding, which xsimd's gives only where the processor has the instruction.
template <class V>
V fused(V a, V b, V c) {
#ifdef __FMA__
  return xsimd::fma(a, b, c);
#else
  return by_lanes([](double x, double y, double z) { return __builtin_fma(x, y, z); }, a, b, c);
#endif
}

template <class V>
struct Division {
  V quotient, remainder;
};

/// The remainder is exact, and has the sign of b.
template <class V>
Division<V> floor_division(V a, V b) {
  constexpr auto kExactBelow = 1 / std::numeric_limits<typename V::value_type>::epsilon();
  const V zero(0);
  // The division may round up to a whole number, which leaves a rest of the wrong sign.
  const V quotient = xsimd::floor(a / b);
  V rest = xsimd::select(quotient == zero, a, fused(-quotient, b, a));
  auto is_over = ((rest < zero) & (b > zero)) | ((rest > zero) & (b < zero));
  const V whole = xsimd::select(is_over, quotient - V(1), quotient);
  if (xsimd::any(xsimd::abs(quotient) > V(kExactBelow))) {
    rest = by_lanes([](double x, double y) { return __builtin_fmod(x, y); }, a, b);
    is_over = ((rest < zero) & (b > zero)) | ((rest > zero) & (b < zero));
  }
  // Infinity has no remainder, and so no quotient.
  return {xsimd::select(xsimd::isinf(a) & (b != zero), not_a_number<V>(), whole),
          xsimd::copysign(xsimd::select(is_over, rest + b, rest), b)};
}

/// xsimd's goes through a logarithm, and so may give 7.999999999999999 for 2 ** 3.
template <class V>
V whole_power(V a, V b) {
  return by_lanes([](double x, double y) { return __builtin_pow(x, y); }, a, b);
}

/// Scaled by a power of two, so that no square overflows or vanishes.
template <class V>
V hypotenuse(V a, V b) {
  constexpr bool kIsSingle = sizeof(typename V::value_type) == sizeof(float);
  const V large(kIsSingle ? 0x1p50 : 0x1p500);
  const V small(kIsSingle ? 0x1p-50 : 0x1p-500);
  const V up(kIsSingle ? 0x1p100 : 0x1p600);
  const V down(kIsSingle ? 0x1p-100 : 0x1p-600);
  const V size = xsimd::abs(a) + xsimd::abs(b);
  const V scale = xsimd::select(size > large, down, xsimd::select(size < small, up, V(1)));
  const V back = xsimd::select(size > large, up, xsimd::select(size < small, down, V(1)));
  const V x = a * scale;
  const V y = b * scale;
  return xsimd::sqrt(x * x + y * y) * back;
}

/// arctan2, from the smaller over the larger.
template <class V>
V angle(V y, V x) {
  const V pi(std::numbers::pi);
  const V rise = xsimd::abs(y);
  const V run = xsimd::abs(x);
  const auto is_steep = rise > run;
  const V ratio = xsimd::select(is_steep, run, rise) / xsimd::select(is_steep, rise, run);
  const V tie = xsimd::select(rise == V(0), V(0), V(1));
  const V flat = xsimd::atan(xsimd::select(rise == run, tie, ratio));
  const V right = xsimd::select(is_steep, V(0.5) * pi - flat, flat);
  return xsimd::copysign(xsimd::select(xsimd::copysign(V(1), x) < V(0), pi - right, right), y);
}

/// a & b, or NaN unless both are whole numbers of 64 bits.
template <class V>
V common_bits(V a, V b) {
  const V zero(0);
  const V one(1);
  if (xsimd::all(((a == zero) | (a == one)) & ((b == zero) | (b == one)))) return a * b + zero;
  return by_lanes(
      [](double x, double y) {
        if (!(__builtin_fabs(x) < 0x1p63 && __builtin_fabs(y) < 0x1p63)) return __builtin_nan("");
        const auto i = static_cast<std::int64_t>(x);
        const auto j = static_cast<std::int64_t>(y);
        const bool are_whole = static_cast<double>(i) == x && static_cast<double>(j) == y;
        // NOLINTNEXTLINE(bugprone-signed-bitwise): numpy's bits are two's complement too
        return are_whole ? static_cast<double>(i & j) : __builtin_nan("");
      },
      a, b);
}

}  // namespace simgrad::engine::SIMGRAD_ISA
