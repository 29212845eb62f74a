// Random draws that carry derivatives. Each transforms a uniform number `u` from random.hpp.
#pragma once

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <type_traits>

#include "simgrad/modes.hpp"

namespace simgrad {
namespace detail {

template <class Mode>
Tangent bernoulli_weight(const Mode& mode, double p, double u, double scale = 1.0) {
  const double clipped = std::clamp(p, 0.0, 1.0);
  return mode.weigh(u < clipped, [&](double given) {
    const double slope = given / scale;
    const auto saturating = [](double x) { return x > 40.0 ? 1.0 : -std::expm1(-x); };
    const double yes = saturating(slope * clipped);
    const double no = saturating(slope * (1.0 - clipped));
    // The odds of the two outcomes, of which the larger is 1.
    const double apart = slope * std::abs(clipped - u);
    const double tail = apart > 200.0 ? 0.0 : std::exp(-apart);  // no slow subnormals
    const double near = clipped >= u ? 1.0 : tail;
    const double far = clipped >= u ? tail : 1.0;
    const double total = yes * near + no * far;
    if (total * total == 0.0) return Tangent{u < clipped ? 1.0 : 0.0, 0.0};  // too steep to tell
    return Tangent{yes * near / total, slope * tail * (yes + no - yes * no) / (total * total)};
  });
}

}  // namespace detail

/// The weight of u < p, a success with probability p.
///
/// Smoothed, it is a logistic in u whose centre is placed so that its mean over u is exactly p,
/// at any slope. A branch threshold rounds small weights away, and so moves that mean.
/// Andelfinger's form is `mode.greater(p, u)`; at slope 32 its mean for p = 0.001 is 0.022.
/// `scale` is a typical p. Far below scale / slope, a success is spread thinly over many draws.
///
/// An exact draw has no derivative, so a taped p under `Exact` is an error, not a silent zero.
template <class Mode, class P>
RealOf<P> bernoulli(const Mode& mode, const P& p, double u, double scale = 1.0) {
  if constexpr (std::is_same_v<Mode, Exact> && !std::is_arithmetic_v<P>) {
    throw std::logic_error(
        "an exact Bernoulli draw has no gradient: use Smooth or StraightThrough, or pass "
        "value_of(p) if p does not depend on the parameters");
  } else {
    const Tangent weight = detail::bernoulli_weight(mode, value_of(p), u, scale);
    return with_derivative(weight.value, weight.derivative, p);
  }
}

/// An exponential waiting time, by inversion. It is the same in every mode.
template <class Rate>
RealOf<Rate> exponential(const Rate& rate, double u) {
  return -std::log(u) / rate;
}

}  // namespace simgrad
