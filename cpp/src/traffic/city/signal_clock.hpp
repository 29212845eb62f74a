// Where each fixed-time signal is in its cycle, under one timing.
//
// The timing holds, for each program, an offset and then the durations of its phases. Phase 0
// starts `offset` seconds after the run does, and every cycle before and after that.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "traffic/city/city.hpp"

namespace simgrad::traffic {

constexpr bool is_red(char aspect) { return aspect == 'r' || aspect == 'u'; }
constexpr bool is_yellow(char aspect) { return aspect == 'y' || aspect == 'Y'; }
constexpr bool halts(char aspect) { return is_red(aspect) || is_yellow(aspect); }
constexpr bool has_priority(char aspect) { return aspect >= 'A' && aspect <= 'Z'; }

/// The start of one phase in one cycle.
struct Switch {
  double cycle;  // a whole number
  int phase;
  double time;
};

class SignalClock {
 public:
  /// Throws `std::invalid_argument` unless every phase lasts a millisecond or more.
  SignalClock(const City& city, std::span<const double> timing);

  [[nodiscard]] double cycle(int program) const { return cycles_[program]; }
  [[nodiscard]] Switch at(int program, double cycle, int phase) const;
  [[nodiscard]] Switch last_switch(int program, double time) const;
  [[nodiscard]] Switch after(int program, const Switch& from) const;
  [[nodiscard]] Switch before(int program, const Switch& from) const;

  [[nodiscard]] char aspect(int program, int phase, int link) const {
    return city_
        .states[city_.program_places[program].state + phase * city_.programs[program].links + link];
  }

  /// The nearest switch between go and halt of one link, if it ever has one.
  [[nodiscard]] std::optional<Switch> nearest_change(int program, int link, const Switch& last,
                                                     double time) const;

  /// Calls `add(parameter, derivative)` for each parameter that a switch's time depends on.
  template <class Add>
  void differentiate(int program, const Switch& at, const Add& add) const {
    const int first = city_.program_places[program].timing;
    add(first, 1.0);
    for (int phase = 0; phase < city_.programs[program].phases; ++phase) {
      add(first + 1 + phase, at.cycle + (phase < at.phase ? 1.0 : 0.0));
    }
  }

 private:
  const City& city_;
  std::vector<double> starts_;  // laid out like the timing: when each phase starts in cycle 0
  std::vector<double> cycles_;
};

}  // namespace simgrad::traffic
