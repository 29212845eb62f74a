// The car-following laws on one vehicle, for either scalar. The rules of the road use them to
// judge gaps, and the plain tape to check the vector kernels (kernel/laws.hpp).
#pragma once

#include <algorithm>
#include <cmath>

#include "simgrad/scalar.hpp"
#include "traffic/kernel/kernel.hpp"

namespace simgrad::traffic {

struct Driver {
  double desired, cap, accel, decel, tau, min_gap, comfort, leader_decel, dawdle;
};

// NOLINTBEGIN(bugprone-return-const-ref-from-parameter): like std::min, as a copy would be taped
template <class Real>
const Real& lesser(const Real& a, const Real& b) {
  return value_of(b) < value_of(a) ? b : a;
}

template <class Real>
const Real& larger(const Real& a, const Real& b) {
  return value_of(b) > value_of(a) ? b : a;
}
// NOLINTEND(bugprone-return-const-ref-from-parameter)

/// The floor of a number that is not negative, without the library call of a baseline build.
inline double whole_part(double x) { return static_cast<double>(static_cast<long long>(x)); }

/// How far a vehicle goes while it brakes to a halt in whole steps.
template <class Real>
Real braking_distance(const Real& speed, double decel, double dt) {
  const double loss = decel * dt;
  const double steps = whole_part(value_of(speed) / loss);
  return dt * steps * (speed - 0.5 * loss * (steps + 1.0));
}

/// The highest speed v with v * headway + braking_distance(v) <= room.
template <class Real>
Real safe_speed(const Real& room, double decel, double headway, double dt) {
  if (value_of(room) <= kKraussMargin + kAtRest) return 0.0;
  const double lag = headway * (1.0 / dt) - 0.5;
  const double unit = decel * (dt * dt);
  const double usable = value_of(room) - kKraussMargin;
  const double steps = whole_part(std::sqrt(lag * lag + 2.0 * usable / unit) - lag);
  return (room - kKraussMargin + 0.5 * unit * steps * (steps + 1.0)) *
         (1.0 / (headway + steps * dt));
}

template <class Real>
Real krauss_speed(const Driver& driver, const Real& speed, const Real& room, double headway,
                  double dt) {
  const Real braked = larger<Real>(0.0, speed - driver.decel * dt);
  const Real free = lesser<Real>(speed + driver.accel * dt,
                                 larger<Real>(std::min(driver.desired, driver.cap), braked));
  const Real wish = lesser<Real>(free, safe_speed(room, driver.decel, headway, dt));
  const Real lazy = wish - driver.dawdle * dt * lesser<Real>(wish, driver.accel);
  return larger<Real>(lazy, lesser(wish, braked));
}

template <class Real, class Ahead>
Real idm_substep(const Driver& driver, const Real& speed, const Real& gap, const Ahead& ahead,
                 double dt) {
  const Real ratio = speed * (1.0 / driver.desired);
  Real wanted = driver.min_gap + speed * (driver.tau + (speed - ahead) * driver.comfort);
  if (value_of(wanted) < driver.min_gap) wanted = driver.min_gap;
  const Real crowding = value_of(gap) + driver.min_gap > kSmallestGap
                            ? Real(wanted / (gap + driver.min_gap))
                            : Real(wanted / kSmallestGap);
  Real next =
      speed + driver.accel * dt * (1.0 - ratio * ratio * ratio * ratio - crowding * crowding);
  if (value_of(next) <= 0.0) next = 0.0;
  return next;
}

template <class Real, class Ahead>
Real idm_speed(const Driver& driver, const Real& speed, Real gap, const Ahead& ahead, double dt,
               int substeps) {
  const double substep = dt / substeps;
  Real next = idm_substep(driver, speed, gap, ahead, substep);
  for (int i = 1; i < substeps; ++i) {
    if (value_of(next) > value_of(ahead)) gap -= substep * (next - ahead);
    next = idm_substep(driver, next, gap, ahead, substep);
  }
  return next;
}

}  // namespace simgrad::traffic
