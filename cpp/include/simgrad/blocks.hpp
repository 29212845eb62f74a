// The building blocks of Andelfinger, "Towards Differentiable Agent-Based Simulation", section 3,
// on top of `greater` and `branch` (modes.hpp). Each is written once and follows the mode.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <numbers>
#include <span>
#include <stdexcept>
#include <type_traits>
#include <utility>

#include "simgrad/modes.hpp"

namespace simgrad {

/// The weight of x >= level.
template <class Mode, class X, class Level>
RealOf<X, Level> threshold(const Mode& mode, const X& x, const Level& level, double scale = 1.0) {
  return 1.0 - mode.greater(level, x, scale);
}

/// Applies `state = body(i, state)` for i = 0, 1, ... while i < count, at most `bound` times.
template <class Mode, class Count, class Real, class Body>
Real masked_loop(const Mode& mode, const Count& count, int bound, Real state, Body&& body) {
  for (int i = 0; i < bound; ++i) {
    // Half way between whole counts, so that a whole count is far from every decision.
    state = mode.branch(
        mode.greater(count, i + 0.5), [&]() -> Real { return body(i, std::as_const(state)); },
        [&]() -> Real { return state; });
  }
  return state;
}

/// The larger of a and b; smoothed, it is their log-sum-exp, at most scale * ln 2 / slope above.
/// Folding it over many values gives the log-sum-exp of all of them. At a tie, each side has half
/// of the derivative.
template <class Mode, class A, class B>
RealOf<A, B> maximum(const Mode& mode, const A& a, const B& b, double scale = 1.0) {
  const double difference = value_of(a) - value_of(b);
  double value = std::max(value_of(a), value_of(b));
  double share = difference > 0.0 ? 1.0 : 0.0;
  if (difference == 0.0) share = 0.5;
  if constexpr (std::is_same_v<Mode, Smooth>) {
    share = mode.greater(difference, 0.0, scale);
    value -= std::log(std::max(share, 1.0 - share)) * scale / mode.slope();
  } else if constexpr (std::is_same_v<Mode, StraightThrough>) {
    share = Smooth(mode.slope()).greater(difference, 0.0, scale);
  }
  return with_derivative(value, 1.0, share * a + (1.0 - share) * b);
}

template <class Mode, class A, class B>
RealOf<A, B> minimum(const Mode& mode, const A& a, const B& b, double scale = 1.0) {
  return -maximum(mode, -a, -b, scale);
}

/// Sums the `targets` of the agents whose `keys` are within `tolerance` of `wanted`: with
/// distinct keys, that is the attribute of one agent, such as the speed of the nearest vehicle.
template <class Mode, class Real>
Real select_by_attribute(const Mode& mode, std::span<const Real> keys,
                         std::span<const Real> targets, const Real& wanted, double tolerance) {
  if (keys.size() != targets.size()) {
    throw std::invalid_argument("select_by_attribute needs one target per key");
  }
  Real selected = 0.0;
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const Real matches = mode.greater(keys[i], wanted - tolerance, tolerance) *
                         mode.greater(wanted + tolerance, keys[i], tolerance);
    selected += mode.branch(matches, [&]() -> Real { return targets[i]; }, [] { return 0.0; });
  }
  return selected;
}

/// On for `duration` after time 0, then off for as long, and so on.
template <class Mode, class Time, class Duration>
RealOf<Time, Duration> periodic_step(const Mode& mode, const Time& time, const Duration& duration) {
  using std::sin;
  const RealOf<Time, Duration> wave = sin(std::numbers::pi * time / duration);
  return mode.greater(wave, 0.0);
}

/// Counts down to an action. To switch one off, start it beyond the end of the run.
template <class Real>
struct Timer {
  Real remaining;

  void tick(double elapsed) { remaining -= elapsed; }

  template <class Mode>
  [[nodiscard]] Real expired(const Mode& mode, double scale = 1.0) const {
    return threshold(mode, 0.0, remaining, scale);
  }

  /// Starts again from `delay`, as far as `weight` says so.
  template <class Mode>
  void restart(const Mode& mode, const Real& weight, const Real& delay) {
    remaining =
        mode.branch(weight, [&]() -> Real { return delay; }, [&]() -> Real { return remaining; });
  }
};

}  // namespace simgrad
