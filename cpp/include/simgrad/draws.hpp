// Random draws that carry derivatives. Each transforms a uniform number `u` from random.hpp.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <type_traits>

#include "simgrad/modes.hpp"

namespace simgrad {

/// The weight of a success with probability p.
///
/// Smoothed, it is a logistic in u whose centre is placed so that its mean over u is exactly p,
/// at any slope. A branch threshold rounds small weights away, and so moves that mean.
/// Andelfinger's form is `mode.greater(p, u)`; at slope 32 its mean for p = 0.001 is 0.022.
///
/// An exact draw has no derivative, so a taped p under `Exact` is an error, not a silent zero.
template <class Mode, class P>
RealOf<P> bernoulli(const Mode& mode, const P& p, double u) {
  if constexpr (std::is_same_v<Mode, Exact> && !std::is_arithmetic_v<P>) {
    throw std::logic_error(
        "an exact Bernoulli draw has no gradient: use Smooth or StraightThrough, or pass "
        "value_of(p) if p does not depend on the parameters");
  } else {
    const double chance = std::clamp(value_of(p), 0.0, 1.0);
    const Tangent weight = mode.weigh(u < chance, [&](double slope) {
      const double yes = -std::expm1(-slope * chance);
      const double no = -std::expm1(-slope * (1.0 - chance));
      const double near = detail::logistic(slope, chance - u).value;
      const double far = detail::logistic(slope, u - chance).value;
      const double total = yes * near + no * far;
      if (total * total == 0.0) return Tangent{u < chance ? 1.0 : 0.0, 0.0};  // too steep to tell
      return Tangent{yes * near / total,
                     slope * near * far * (yes + no - yes * no) / (total * total)};
    });
    return with_derivative(weight.value, weight.derivative, p);
  }
}

/// An exponential waiting time, by inversion. It is the same in every mode.
template <class Rate>
RealOf<Rate> exponential(const Rate& rate, double u) {
  return -std::log(u) / rate;
}

}  // namespace simgrad
