// The two car-following laws on a vector `V` of vehicles, with hand-written derivatives. The
// compiler drops the derivatives where they are not stored. following.hpp has the same laws for
// the plain tape, and the tests hold the two equal.
#pragma once

#include <xsimd/xsimd.hpp>

#include "traffic/kernel/kernel.hpp"

namespace simgrad::traffic::SIMGRAD_ISA {

template <class V>
struct Driver {
  V speed, desired, cap, accel, decel, tau, min_gap, comfort, leader_decel, dawdle;
};

/// A new speed and its derivatives.
template <class V>
struct Speed {
  V value, by_speed, by_gap, by_obstacle_speed;
};

/// The new speed if the signal is green, and if it is red.
template <class V>
struct Choices {
  Speed<V> go;
  Speed<V> stop;  // behind the line alone
};

template <class V, class Mask>
Speed<V> pick(const Mask& first, const Speed<V>& a, const Speed<V>& b) {
  return {xsimd::select(first, a.value, b.value), xsimd::select(first, a.by_speed, b.by_speed),
          xsimd::select(first, a.by_gap, b.by_gap),
          xsimd::select(first, a.by_obstacle_speed, b.by_obstacle_speed)};
}

template <class V>
Speed<V> constant(const V& value) {
  return {value, V(0.0), V(0.0), V(0.0)};
}

template <class V>
Speed<V> slower(const Speed<V>& a, const Speed<V>& b) {
  return pick(b.value < a.value, b, a);
}

template <class V>
Speed<V> faster(const Speed<V>& a, const Speed<V>& b) {
  return pick(b.value > a.value, b, a);
}

template <class V>
Speed<V> changed_by(const Driver<V>& driver, const V& change) {
  return {driver.speed + change, V(1.0), V(0.0), V(0.0)};
}

/// One Euler step of the Intelligent Driver Model.
template <class V>
Speed<V> idm_substep(const Driver<V>& driver, const V& speed, const V& gap, const V& ahead,
                     double dt) {
  const V zero(0.0);
  const V per_desired = V(1.0) / driver.desired;
  const V ratio = speed * per_desired;
  const V cube = ratio * ratio * ratio;
  const V headway = driver.tau + (speed - ahead) * driver.comfort;
  const V wanted = driver.min_gap + xsimd::max(speed * headway, zero);
  const V bumper_gap = gap + driver.min_gap;
  const V per_gap = V(1.0) / xsimd::max(bumper_gap, V(kSmallestGap));
  const V crowding = wanted * per_gap;
  const V gain = driver.accel * dt;
  const V next = speed + gain * (V(1.0) - cube * ratio - crowding * crowding);

  const V pressure = 2.0 * gain * crowding * per_gap;
  const V by_wanted = xsimd::select(speed * headway >= zero, pressure, zero);
  const V closing = speed * driver.comfort;
  const Speed<V> moving{
      next, V(1.0) - 4.0 * gain * cube * per_desired - by_wanted * (headway + closing),
      xsimd::select(bumper_gap > V(kSmallestGap), pressure * crowding, zero), by_wanted * closing};
  return faster(constant(zero), moving);
}

template <class V>
Speed<V> idm_behind(const Driver<V>& driver, V gap, const V& ahead, double dt, int substeps) {
  const V zero(0.0);
  Speed<V> speed = idm_substep(driver, driver.speed, gap, ahead, dt);
  Speed<V> left{gap, zero, V(1.0), zero};
  for (int i = 1; i < substeps; ++i) {
    const V rate = xsimd::select(speed.value > ahead, V(dt), zero);
    left = {left.value - rate * (speed.value - ahead), left.by_speed - rate * speed.by_speed,
            left.by_gap - rate * speed.by_gap,
            left.by_obstacle_speed - rate * (speed.by_obstacle_speed - 1.0)};
    const Speed<V> step = idm_substep(driver, speed.value, left.value, ahead, dt);
    speed = {step.value, step.by_speed * speed.by_speed + step.by_gap * left.by_speed,
             step.by_speed * speed.by_gap + step.by_gap * left.by_gap,
             step.by_speed * speed.by_obstacle_speed + step.by_gap * left.by_obstacle_speed +
                 step.by_obstacle_speed};
  }
  return speed;
}

template <class V>
Choices<V> idm(const Driver<V>& driver, const V& gap, const V& leader_speed, const V& to_line,
               double dt, int substeps) {
  const double substep = dt / substeps;
  const Speed<V> allowed = faster(constant(driver.cap), changed_by(driver, -driver.decel * dt));
  return {slower(idm_behind(driver, gap, leader_speed, substep, substeps), allowed),
          idm_behind(driver, to_line, V(0.0), substep, substeps)};
}

/// The highest speed from which a driver who reacts after `headway` stops within `room`.
template <class V>
Speed<V> krauss_safe(const Driver<V>& driver, const V& room, const V& room_by_obstacle_speed,
                     const V& headway, double dt) {
  const V zero(0.0);
  const V usable = xsimd::select(room > V(kKraussMargin + kAtRest), room - kKraussMargin, zero);
  const V lag = headway * (1.0 / dt) - 0.5;
  const V unit = driver.decel * (dt * dt);
  const V steps = xsimd::floor(xsimd::sqrt(lag * lag + 2.0 * usable / unit) - lag);
  const V per_time = V(1.0) / (headway + steps * dt);
  const V by_room = xsimd::select(usable > zero, per_time, zero);
  return {(usable + 0.5 * unit * steps * (steps + 1.0)) * per_time, zero, by_room,
          by_room * room_by_obstacle_speed};
}

/// Loses up to sigma times the acceleration, but never by braking harder than `decel`.
template <class V>
Speed<V> dawdled(const Driver<V>& driver, const Speed<V>& wish, const Speed<V>& braked, double dt) {
  const V share = driver.dawdle * dt;
  const V kept = xsimd::select(wish.value <= driver.accel, V(1.0) - share, V(1.0));
  const Speed<V> lazy{wish.value - share * xsimd::min(wish.value, driver.accel),
                      kept * wish.by_speed, kept * wish.by_gap, kept * wish.by_obstacle_speed};
  return faster(lazy, slower(wish, braked));
}

template <class V>
Choices<V> krauss(const Driver<V>& driver, const V& gap, const V& leader_speed, const V& to_line,
                  double dt) {
  const V zero(0.0);
  const Speed<V> braked = faster(constant(zero), changed_by(driver, -driver.decel * dt));
  const Speed<V> free = slower(changed_by(driver, driver.accel * dt),
                               faster(constant(xsimd::min(driver.desired, driver.cap)), braked));
  const V loss = driver.leader_decel * dt;
  const V steps = xsimd::floor(leader_speed / loss);
  const V room = gap + dt * steps * (leader_speed - 0.5 * loss * (steps + 1.0));
  const Speed<V> behind_leader = krauss_safe(driver, room, dt * steps, driver.tau, dt);
  const Speed<V> behind_line = krauss_safe(driver, to_line, zero, V(dt), dt);
  return {dawdled(driver, slower(free, behind_leader), braked, dt),
          dawdled(driver, slower(free, behind_line), braked, dt)};
}

}  // namespace simgrad::traffic::SIMGRAD_ISA
