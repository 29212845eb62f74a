// How a run takes its decisions.
//
// A comparison gives a weight in [0, 1], and a branch mixes its two sides by that weight:
//
//   template <class Real, class Mode>
//   Real fare(const Mode& mode, const Real& age) {
//     return mode.branch(mode.greater(age, 18.0), [] { return 3.0; }, [] { return 1.5; });
//   }
//
// Under `Exact` the weight of a > b is 0 or 1. Under `Smooth` it is the logistic
// 1 / (1 + exp(-slope (a - b) / scale)). `StraightThrough` has the first as its value and the
// derivative of the second. `scale` is the size of a typical difference, in the units of a and b.
//
// These rules, and those of blocks.hpp and draws.hpp, are the ones that models in Python have.
#pragma once

#include <cmath>
#include <stdexcept>
#include <type_traits>
#include <variant>

#include "simgrad/scalar.hpp"

namespace simgrad {

/// A function's value and derivative at one point.
struct Tangent {
  double value;
  double derivative;
};

namespace detail {

inline Tangent logistic(double steepness, double x) {
  const double tail = std::exp(-std::abs(steepness * x));
  const double larger = 1.0 / (1.0 + tail);
  return {x >= 0.0 ? larger : tail * larger, steepness * tail * larger * larger};
}

inline double checked_slope(double slope) {
  if (!(slope > 0.0) || std::isinf(slope)) {
    throw std::invalid_argument("slope must be a positive, finite number");
  }
  return slope;
}

/// What the modes share. `Mode::weigh(decided, smoothed)` turns the two readings of a decision
/// into its weight; `smoothed(slope)` is only called by the modes that need it.
template <class Mode>
class Decisions {
 public:
  template <class A, class B>
  [[nodiscard]] RealOf<A, B> greater(const A& a, const B& b, double scale = 1.0) const {
    const double difference = value_of(a) - value_of(b);
    const Tangent weight = static_cast<const Mode&>(*this).weigh(
        difference > 0.0, [&](double slope) { return logistic(slope / scale, difference); });
    return with_derivative(weight.value, weight.derivative, a - b);
  }

  /// weight * when_true() + (1 - weight) * when_false(). A side that adds nothing is not run.
  template <class Weight, class True, class False>
  [[nodiscard]] auto branch(const Weight& weight, True&& when_true, False&& when_false) const {
    using Yes = std::invoke_result_t<True>;
    using No = std::invoke_result_t<False>;
    static_assert(is_scalar<Yes> && is_scalar<No>,
                  "an Adept expression outlives its operands: write [&]() -> Real { ... }");
    using Real = RealOf<Weight, Yes, No>;
    // A taped weight of 0 can still have a derivative, so then only the mode may drop a side.
    const auto skips = [&](double side) {
      return static_cast<const Mode&>(*this).skips(side) ||
             (std::is_arithmetic_v<Weight> && side == 0.0);
    };
    if (skips(1.0 - value_of(weight))) return Real(when_true());
    if (skips(value_of(weight))) return Real(when_false());
    const Yes yes = when_true();
    const No no = when_false();
    // A side that has no weight may hold NaN, as a guarded logarithm does.
    if (value_of(weight) == 1.0 && !std::isfinite(value_of(no))) return Real(yes);
    if (value_of(weight) == 0.0 && !std::isfinite(value_of(yes))) return Real(no);
    return Real(weight * yes + (1.0 - weight) * no);
  }

 private:
  friend Mode;
  Decisions() = default;

  template <class T>
  static constexpr bool is_scalar =
      std::is_arithmetic_v<std::decay_t<T>> || std::is_same_v<std::decay_t<T>, Active>;
};

}  // namespace detail

/// Decisions are taken. Gradients are pathwise: they do not see a decision change.
class Exact : public detail::Decisions<Exact> {
 public:
  Exact() = default;

  [[nodiscard]] static bool skips(double weight) { return weight == 0.0; }

  template <class Smoothed>
  [[nodiscard]] Tangent weigh(bool decided, Smoothed&& /*smoothed*/) const {
    return {decided ? 1.0 : 0.0, 0.0};
  }
};

/// Decisions are weighted. A weight within `threshold` of 0 or 1 is rounded to it, so that its
/// branch runs one side only.
class Smooth : public detail::Decisions<Smooth> {
 public:
  explicit Smooth(double slope, double threshold = 0.0)
      : slope_(detail::checked_slope(slope)), threshold_(threshold) {
    if (!(threshold >= 0.0 && threshold <= 0.5)) {
      throw std::invalid_argument("threshold must be from 0 to 0.5");
    }
  }

  [[nodiscard]] double slope() const { return slope_; }
  [[nodiscard]] double threshold() const { return threshold_; }
  [[nodiscard]] bool skips(double weight) const { return weight < threshold_; }

  template <class Smoothed>
  [[nodiscard]] Tangent weigh(bool /*decided*/, Smoothed&& smoothed) const {
    const Tangent weight = smoothed(slope_);
    if (skips(weight.value)) return {0.0, 0.0};
    if (skips(1.0 - weight.value)) return {1.0, 0.0};
    return weight;
  }

 private:
  double slope_;
  double threshold_;
};

/// Decisions are taken going forward, and weighted going back.
class StraightThrough : public detail::Decisions<StraightThrough> {
 public:
  explicit StraightThrough(double slope) : slope_(detail::checked_slope(slope)) {}

  [[nodiscard]] double slope() const { return slope_; }
  /// Never: the derivative of the weight multiplies the difference between the two sides.
  [[nodiscard]] static bool skips(double /*weight*/) { return false; }

  template <class Smoothed>
  [[nodiscard]] Tangent weigh(bool decided, Smoothed&& smoothed) const {
    return {decided ? 1.0 : 0.0, smoothed(slope_).derivative};
  }

 private:
  double slope_;
};

using AnyMode = std::variant<Exact, Smooth, StraightThrough>;

}  // namespace simgrad
