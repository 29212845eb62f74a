// A signal controller decides which phase of its program a signal shows.
//
// A controller never changes, and all runs of a city share it. What it remembers during a run is a
// value of a type of its own choice, which the run's state holds, so that checkpoints and clones
// copy it. Each step calls `decide` and `shown`, moves the vehicles, and then calls `detect`.
//
// To add a kind of controller, derive from this class and bind it in bindings/city_tables.cpp.
#pragma once

#include <any>
#include <span>

#include "traffic/city/tables.hpp"

namespace simgrad::traffic {

class SignalClock;
class Street;

/// What a controller is told of its program in one run.
struct ProgramRun {
  const CityTables& city;
  const SignalClock& clock;
  int program;
  std::span<const double> settings;  // its part of the block "controller"
};

/// A phase, and the times [from, until) for which the controller need not be asked again.
struct Shown {
  int phase;
  double from;
  double until;
};

class Controller {
 public:
  virtual ~Controller() = default;

  [[nodiscard]] virtual int setting_count() const { return 0; }
  /// Whether it switches when the `SignalClock` does. Only such switches are smoothed, and have
  /// derivatives by the block "timing".
  [[nodiscard]] virtual bool follows_clock() const { return false; }
  /// Whether its phases and lanes exist in that program and that city.
  [[nodiscard]] virtual bool fits(const CityTables& /*city*/, const Program& /*program*/) const {
    return true;
  }

  /// Returns what it remembers at time 0. If that is nothing, `decide` and `detect` are never
  /// called. Throws `std::invalid_argument` for a setting that is out of range.
  [[nodiscard]] virtual std::any start(const ProgramRun& /*run*/) const { return {}; }
  /// Before a step: ends the phases that are due by `now`. Returns the time before which it need
  /// not be called again.
  virtual double decide(std::any& /*memory*/, double now) const { return now; }
  [[nodiscard]] virtual Shown shown(const ProgramRun& run, const std::any& memory,
                                    double time) const = 0;
  /// After a step: notes what the vehicles did.
  virtual void detect(std::any& /*memory*/, const Street& /*street*/) const {}
};

}  // namespace simgrad::traffic
