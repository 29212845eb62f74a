#include "traffic/city/signal_clock.hpp"

#include <cmath>
#include <stdexcept>

namespace simgrad::traffic {

SignalClock::SignalClock(const City& city, std::span<const double> timing)
    : city_(city), starts_(timing.size()) {
  constexpr double kShortest = 1e-3;
  constexpr double kLongest = 1e9;
  for (int program = 0; program < std::ssize(city.programs); ++program) {
    const int first = city.program_places[program].timing;
    if (std::abs(timing[first]) > kLongest) throw std::invalid_argument("an offset is too large");
    double cycle = 0.0;
    for (int phase = 0; phase < city.programs[program].phases; ++phase) {
      const double duration = timing[first + 1 + phase];
      if (duration < kShortest || duration > kLongest) {
        throw std::invalid_argument("every phase must last a positive time");
      }
      starts_[first + phase] = timing[first] + cycle;
      cycle += duration;
    }
    cycles_.push_back(cycle);
  }
}

Switch SignalClock::at(int program, double cycle, int phase) const {
  return {cycle, phase,
          starts_[city_.program_places[program].timing + phase] + cycle * cycles_[program]};
}

Switch SignalClock::last_switch(int program, double time) const {
  const double cycle = std::floor((time - at(program, 0.0, 0).time) / cycles_[program]);
  int phase = city_.programs[program].phases - 1;
  while (phase > 0 && at(program, cycle, phase).time > time) --phase;
  return at(program, cycle, phase);
}

Switch SignalClock::after(int program, const Switch& from) const {
  return from.phase + 1 < city_.programs[program].phases ? at(program, from.cycle, from.phase + 1)
                                                         : at(program, from.cycle + 1.0, 0);
}

Switch SignalClock::before(int program, const Switch& from) const {
  return from.phase > 0 ? at(program, from.cycle, from.phase - 1)
                        : at(program, from.cycle - 1.0, city_.programs[program].phases - 1);
}

std::optional<Switch> SignalClock::nearest_change(int program, int link, const Switch& last,
                                                  double time) const {
  const auto as_now = [&](const Switch& phase) {
    return halts(aspect(program, phase.phase, link)) == halts(aspect(program, last.phase, link));
  };
  Switch next = after(program, last);
  for (; as_now(next); next = after(program, next)) {
    if (next.phase == last.phase) return std::nullopt;
  }
  Switch since = last;
  while (as_now(before(program, since))) since = before(program, since);
  return time - since.time < next.time - time ? since : next;
}

}  // namespace simgrad::traffic
