#include "traffic/city/actuated.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>

#include "core/require.hpp"
#include "traffic/city/street.hpp"

namespace simgrad::traffic {
namespace {

/// A phase that is running counts each of its busy detectors this many times.
constexpr double kBonusOfRunning = 10.0;
constexpr double kMillisecond = 1e-3;

bool all_within(const std::vector<int>& numbers, int first, std::ptrdiff_t end) {
  return std::ranges::all_of(numbers, [&](int number) { return first <= number && number < end; });
}

}  // namespace

/// Where a detector lies, when it was last covered, and when it last had a green.
struct Actuated::Loop {
  int lane;
  double at;
  double left_at = -kFar;
  double served_at = 0.0;
  double entered_at = 0.0;
  std::int32_t occupant = kNone;  // its departure
};

struct Actuated::Memory {
  struct Times {
    double least, most;
  };

  double gap = 0.0;
  std::vector<Times> times;  // by phase
  std::vector<Loop> loops;   // by detector
  int phase = 0;
  double since = 0.0;
  double tries_at = 0.0;

  /// No step that starts before this time can end the phase.
  [[nodiscard]] double stays_until() const { return tries_at - 2.0 * kInstant; }
  [[nodiscard]] bool may_stay(double now) const {
    return now - since < times[phase].most - kInstant;
  }
};

int Actuated::setting_count() const {
  return 1 + 2 * static_cast<int>(std::ranges::count_if(phases_, &Phase::is_ranged));
}

bool Actuated::fits(const CityTables& city, const Program& program) const {
  const auto choice_fits = [&](const Choice& choice) {
    return choice.phase >= 0 && choice.phase < program.phases &&
           all_within(choice.leads_to, 0, program.phases);
  };
  const auto phase_fits = [&](const Phase& phase) {
    return !phase.choices.empty() && std::ranges::all_of(phase.choices, choice_fits) &&
           all_within(phase.detectors, 0, std::ssize(detectors_)) && phase.duration >= 0.0;
  };
  const auto detector_fits = [&](const Detector& detector) {
    return !detector.lanes.empty() && all_within(detector.lanes, 0, std::ssize(city.lanes)) &&
           all_within(detector.phases, kNone, program.phases);
  };
  return std::ssize(phases_) == program.phases && std::ranges::all_of(phases_, phase_fits) &&
         std::ranges::all_of(detectors_, detector_fits);
}

/// The offset only picks the first phase, which begins with the run.
std::any Actuated::start(const ProgramRun& run) const {
  require(std::ranges::all_of(run.settings, [](double time) { return time >= 0.0 && time <= 1e9; }),
          "a gap or a phase's range must not be negative");
  Memory own;
  own.gap = run.settings[0];
  const std::size_t ranged = run.settings.size() / 2;
  std::size_t next = 1;
  for (const Phase& phase : phases_) {
    own.times.push_back({phase.duration, phase.duration});
    if (!phase.is_ranged) continue;
    own.times.back() = {run.settings[next], run.settings[next + ranged]};
    ++next;
  }
  for (const Detector& detector : detectors_) own.loops.push_back(placed(run.city, own, detector));
  own.phase = run.clock.last_switch(run.program, kInstant).phase;
  own.tries_at = own.times[own.phase].least;
  return own;
}

/// A detector lies near enough for the least green to clear the vehicles between it and the line.
Actuated::Loop Actuated::placed(const CityTables& city, const Memory& own,
                                const Detector& detector) const {
  double green = kFar;
  for (const int phase : detector.phases) {
    green = std::min(green, phase == kNone ? 0.0 : own.times[phase].least);
  }
  Loop loop{kNone, -std::min(options_.detector_gap * detector.speed,
                             (green / options_.passing_time + 0.5) * detector.spacing)};
  for (const int lane : detector.lanes) {
    loop = {lane, loop.at + city.lanes[lane].length};
    if (loop.at >= 0.0) break;
  }
  return {loop.lane, std::max(loop.at, 0.0)};
}

double Actuated::idle_time(const Loop& loop, double now) const {
  const double limit = options_.jammed_after;
  const bool is_jammed = limit > 0.0 && loop.occupant != kNone && now - loop.entered_at >= limit;
  return is_jammed ? kFar : now - loop.left_at;
}

double Actuated::decide(std::any& memory, double now) const {
  auto& own = std::any_cast<Memory&>(memory);
  // A phase that may last no time is passed in the same step.
  for (std::size_t tries = 0; own.tries_at < now + kInstant && tries < phases_.size(); ++tries) {
    try_switch(own, now);
  }
  return own.stays_until();
}

Shown Actuated::shown(const ProgramRun& /*run*/, const std::any& memory, double time) const {
  const auto& own = std::any_cast<const Memory&>(memory);
  return {own.phase, time, own.stays_until()};
}

void Actuated::try_switch(Memory& own, double now) const {
  const std::vector<Choice>& choices = phases_[own.phase].choices;
  if (choices.size() == 1) {
    if (const double more = extension(own, now); more > 0.0) {
      own.tries_at = now + more;
      return;
    }
  }
  const int next = choices.size() == 1 ? choices[0].phase : most_wanted(own, now);
  const double soonest = now + (next == own.phase ? 1.0 : 0.0);
  if (std::exchange(own.phase, next) != next) own.since = now;
  own.tries_at = std::max(soonest, own.since + own.times[next].least);
  if (!phases_[next].is_green) return;
  for (const int detector : phases_[next].detectors) own.loops[detector].served_at = now;
}

/// Returns the time that the last vehicle needs to reach the line, up to a whole second of the
/// phase.
double Actuated::extension(const Memory& own, double now) const {
  const Phase& phase = phases_[own.phase];
  double shortest = kFar;
  for (const int detector : phase.detectors) {
    shortest = std::min(shortest, idle_time(own.loops[detector], now));
  }
  if (!phase.is_green || shortest >= own.gap) return 0.0;
  const double lasted = now - own.since;
  const double wanted = std::max(options_.detector_gap - shortest, kMillisecond);
  const double end = std::min(std::ceil(lasted + wanted - kInstant), own.times[own.phase].most);
  return end - lasted > kInstant ? end - lasted : 0.0;
}

/// With no demand anywhere, it is the first choice.
int Actuated::most_wanted(const Memory& own, double now) const {
  const std::vector<Choice>& choices = phases_[own.phase].choices;
  double highest = own.may_stay(now) ? demand(own, own.phase, now) : 0.0;
  int wanted = highest > 0.0 ? own.phase : choices[0].phase;
  for (const Choice& choice : choices) {
    double sum = 0.0;
    for (const int phase : choice.leads_to) sum += demand(own, phase, now);
    if (sum > highest) {
      highest = sum;
      wanted = choice.phase;
    }
  }
  return wanted;
}

double Actuated::demand(const Memory& own, int phase, double now) const {
  const std::vector<int>& running = phases_[own.phase].detectors;
  double sum = 0.0;
  for (const int detector : phases_[phase].detectors) {
    const Loop& loop = own.loops[detector];
    if (idle_time(loop, now) >= own.gap && loop.left_at <= loop.served_at) continue;
    if (const double starved = now - loop.served_at; starved > options_.inactive_after) {
      sum += std::floor(starved);
    } else if (std::ranges::find(running, detector) == running.end()) {
      sum += 1.0;
    } else if (own.may_stay(now)) {
      sum += kBonusOfRunning;
    }
  }
  return sum;
}

void Actuated::detect(std::any& memory, const Street& street) const {
  const double now = street.now + street.dt;
  for (Loop& loop : std::any_cast<Memory&>(memory).loops) {
    const int before = std::exchange(loop.occupant, kNone);
    // The last vehicle whose front has reached it, on this lane or beyond.
    Slot slot = street.ahead_of(loop.lane, street.rank_at(loop.lane, loop.at));
    double beyond = 0.0;
    if (slot != kNone) {
      beyond = street.back(slot) - loop.at;
    } else {
      const Tail& tail = street.state.tails[loop.lane];
      const Vehicle& left = street.vehicle(slot = tail.slot);
      if (slot == kWall || left.departure != tail.departure || left.lane == kNone) continue;
      beyond = street.fleet.position[slot] - left.length - tail.lane_end +
               street.city.lanes[loop.lane].length - loop.at;
    }
    if (beyond <= 0.0) {
      loop.left_at = now;
      loop.occupant = street.vehicle(slot).departure;
      if (loop.occupant != before) loop.entered_at = now - street.dt / 2.0;
    } else if (beyond < street.fleet.speed[slot] * street.dt) {
      loop.left_at = now - beyond / street.fleet.speed[slot];
    }
  }
}

}  // namespace simgrad::traffic
