// The controllers that take no notice of the traffic.
#pragma once

#include "traffic/city/controller.hpp"
#include "traffic/city/signal_clock.hpp"
#include "traffic/fleet.hpp"

namespace simgrad::traffic {

/// Runs the phases in order, each for its duration.
class FixedTime final : public Controller {
 public:
  [[nodiscard]] bool follows_clock() const override { return true; }

  [[nodiscard]] Shown shown(const ProgramRun& run, const std::any& /*memory*/,
                            double time) const override {
    const Switch last = run.clock.last_switch(run.program, time);
    return {last.phase, last.time, run.clock.after(run.program, last).time};
  }
};

/// Stays in the first phase, whose letters are the junction's own right of way.
class Off final : public Controller {
 public:
  [[nodiscard]] Shown shown(const ProgramRun& /*run*/, const std::any& /*memory*/,
                            double /*time*/) const override {
    return {0, -kFar, kFar};
  }
};

}  // namespace simgrad::traffic
