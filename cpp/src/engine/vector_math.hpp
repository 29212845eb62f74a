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

/// The sum of (-square)^k / (2 k + kPower)! over k from 0, to the last term that a `V` can feel.
template <int kPower, class V>
V alternating_series(V square) {
  using T = typename V::value_type;
  constexpr double kFactor = [] {
    double inverse = 1.0;
    for (int k = 2; k <= kPower; ++k) inverse /= k;
    return inverse;
  }();
  if constexpr (kPower >= (sizeof(T) == sizeof(float) ? 9 : 16)) {
    return V(static_cast<T>(kFactor));
  } else {
    return xsimd::fnma(square, alternating_series<kPower + 2>(square), V(static_cast<T>(kFactor)));
  }
}

/// The sine of the angle plus `kQuarters` quarter turns. xsimd's picks a method that suits the
/// largest angle in the vector, so that one lane's last bit would depend on the others.
template <int kQuarters, class V>
V sine(V angle) {
  constexpr bool kIsSingle = sizeof(typename V::value_type) == sizeof(float);
  // Cody and Waite's reduction: the parts of pi / 2 are so short that their multiples are exact.
  // Adding 0 makes a -0 positive, which keeps the sign of an angle of -0.
  const V quarters = xsimd::nearbyint(angle * V(2 / std::numbers::pi)) + V(0);
  V x = xsimd::fnma(quarters, V(kIsSingle ? 0x1.92p0 : 0x1.921fb544p0), angle);
  x = xsimd::fnma(quarters, V(kIsSingle ? 0x1.fb4p-12 : 0x1.0b4611a6p-34), x);
  x = xsimd::fnma(quarters, V(kIsSingle ? 0x1.4442d2p-24 : 0x1.3198a2e037073p-69), x);
  const V square = x * x;
  const V odd = x * alternating_series<1>(square);
  const V even = alternating_series<0>(square);
  // The nearest whole turn leaves from -2 to 2 quarters.
  const V turns = (quarters + V(kQuarters)) * V(0.25);
  const V rest = turns - xsimd::nearbyint(turns);
  const V size = xsimd::select(xsimd::abs(rest) == V(0.25), even, odd);
  const V found = xsimd::select((rest == V(0)) | (rest == V(0.25)), size, -size);
  const auto is_near = (xsimd::abs(angle) <= V(kIsSingle ? 4e3 : 1e6));
  if (xsimd::all(is_near)) return found;
  const auto exactly = [](double own) {
    return kQuarters == 0 ? __builtin_sin(own) : __builtin_cos(own);
  };
  return xsimd::select(is_near, found, by_lanes(exactly, angle));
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
