#include "traffic/city/rules.hpp"

#include <algorithm>
#include <numeric>
#include <utility>
#include <variant>

#include "traffic/city/dawdling.hpp"
#include "traffic/city/entry.hpp"
#include "traffic/city/lane_changes.hpp"
#include "traffic/city/progress.hpp"
#include "traffic/city/startup.hpp"

namespace simgrad::traffic {
namespace {

Tangent red_weight(const AnyMode& any_mode, double seconds_into_red) {
  return std::visit(
      [&](const auto& mode) {
        return mode.weigh(seconds_into_red > 0.0,
                          [&](double slope) { return detail::logistic(slope, seconds_into_red); });
      },
      any_mode);
}

}  // namespace

CityRules::CityRules(const City& city, const Kernels& /*kernels*/, std::span<const double> x,
                     const AnyMode& mode)
    : city_(city),
      mode_(mode),
      parameters_(city.parameters(x)),
      clock_(city, parameters_.timing),
      look_ahead_(city, !std::holds_alternative<Exact>(mode)),
      router_(city),
      showing_(city.signals),
      red_(city.signal_count()) {
  red_[kAlwaysRed] = 1.0;
  for (int program = 0; program < std::ssize(city.programs); ++program) {
    const auto settings = std::span(parameters_.controller)
                              .subspan(city.program_places[program].settings,
                                       city.controllers[program]->setting_count());
    runs_.push_back({city, clock_, program, settings});
  }
  for (const Handover& handover : city.handovers) {
    showing_[city.programs[handover.program].signal].handovers.push_back(handover);
  }
  aspects_.reserve(city.connections.size());
  for (const Connection& connection : city.connections) {
    if (connection.program != kNone) {
      showing_[connection.program].connections.push_back(static_cast<int>(aspects_.size()));
    }
    aspects_.push_back(static_cast<char>(connection.aspect));
  }
}

CityState CityRules::start(const Random& random) const {
  CityState state(city_, random);
  state.vehicles.resize(kWall + 1);
  state.fleet.grow(state.vehicles.size());
  state.dawdling = random.stream("dawdle");
  state.departures =
      std::make_shared<std::vector<Departure>>(draw_departures(city_, random, parameters_.demand));
  state.driving_factors = parameters_.driving;
  for (int program = 0; program < std::ssize(city_.programs); ++program) {
    state.memories.push_back(city_.controllers[program]->start(runs_[program]));
    if (state.memories.back().has_value()) state.responsive.push_back({program, 0.0});
  }
  return state;
}

void CityRules::reseed(State& state, int t, const Random& random) const {
  state.random = random;
  state.dawdling = random.stream("dawdle");
  draw_all_dawdles(state, t);
  // Those who are due by now stay as they are, and all later ones are drawn anew.
  const double later = t * city_.dt + kInstant;
  auto departures = std::make_shared<std::vector<Departure>>(*state.departures);
  std::erase_if(*departures, [&](const Departure& old) { return old.time >= later; });
  for (const Departure& departure : draw_departures(city_, random, parameters_.demand)) {
    if (departure.time >= later) departures->push_back(departure);
  }
  state.departures = std::move(departures);
}

void CityRules::show_aspects(const State& state, double time) {
  for (int signal = 0; signal < std::ssize(showing_); ++signal) {
    Showing& showing = showing_[signal];
    if (showing.connections.empty() || (showing.from <= time && time < showing.until)) continue;
    const auto next = std::ranges::upper_bound(showing.handovers, time, {}, &Handover::time);
    const Handover now =
        next == showing.handovers.begin() ? Handover{-kFar, signal, kNone} : *(next - 1);
    const Shown own = now.held != kNone
                          ? Shown{now.held, -kFar, kFar}
                          : city_.controllers[now.program]->shown(
                                runs_[now.program], state.memories[now.program], time);
    showing.from = std::max(own.from, now.time);
    showing.until = std::min(own.until, next == showing.handovers.end() ? kFar : next->time);
    const std::pair shown(now.program, own.phase);
    if (std::exchange(showing.shown, shown) == shown) continue;
    for (const int i : showing.connections) {
      aspects_[i] = clock_.aspect(shown.first, shown.second, city_.connections[i].link);
      red_[city_.signal_of(city_.connections[i])] = halts(aspects_[i]) ? 1.0 : 0.0;
    }
  }
}

std::span<const double> CityRules::prepare(State& state, int t) {
  for (auto& [program, decides_at] : state.responsive) {
    if (t * city_.dt < decides_at) continue;
    decides_at = city_.controllers[program]->decide(state.memories[program], t * city_.dt);
  }
  show_aspects(state, time_of(t));
  if (std::holds_alternative<Smooth>(mode_)) {
    for_each_change(t, [&](int /*program*/, int signal, const Switch& change, double sign) {
      red_[signal] = red_weight(mode_, sign * (time_of(t) - change.time)).value;
    });
  }
  const Street street(city_, state, aspects_, t);
  look_ahead_.run(street);
  if (city_.delays_startups) delay_startups(street, red_);
  dawdle(state, t);
  return red_;
}

void CityRules::settle(State& state, int t, std::span<const Slot> /*passed*/) {
  const Street street(city_, state, aspects_, t);
  state.fleet.placed.clear();
  make_progress(street);
  change_lanes(street);
  return_to_road(street);
  state.congestion.observe(street);
  admit_departures(street, router_);
  for (const Responsive& own : state.responsive) {
    city_.controllers[own.program]->detect(state.memories[own.program], street);
  }
}

void CityRules::pull_back(int t, FleetAdjoint& adjoint) const {
  for_each_change(t, [&](int program, int signal, const Switch& change, double sign) {
    if (adjoint.red[signal] == 0.0) return;
    const double by_switch =
        -sign * red_weight(mode_, sign * (time_of(t) - change.time)).derivative;
    clock_.differentiate(program, change, [&](int i, double by) {
      adjoint.parameters[i] += adjoint.red[signal] * by_switch * by;
    });
  });
  std::ranges::fill(adjoint.red, 0.0);
}

void CityRules::observe(const State& state, int t, std::span<double> outputs) const {
  const std::span<double> edge_delay = outputs.subspan(City::kEdgeDelay);
  std::ranges::copy(state.edge_delay, edge_delay.begin());
  for (const Vehicle& vehicle : state.vehicles) {
    if (vehicle.lane != kNone)
      edge_delay[city_.lanes[vehicle.lane].edge] += vehicle.weight * std::max(vehicle.lost, 0.0);
  }
  // Those who fell due during the last step have not been queued yet.
  std::size_t due = state.due;
  for (; due < state.departures->size() && (*state.departures)[due].time < t * city_.dt + kInstant;
       ++due) {
    const Departure& departure = (*state.departures)[due];
    edge_delay[city_.first_edge(departure.route)] +=
        city_.routes[departure.route].weight * (t * city_.dt - departure.time);
  }
  std::size_t waiting = due - state.due;
  for (const Entrance& entrance : state.entrances) waiting += entrance.queue.size();

  outputs[City::kVehicles] = static_cast<double>(due - state.dropped);
  outputs[City::kArrived] = static_cast<double>(state.arrived);
  outputs[City::kNeverIn] = static_cast<double>(waiting);
  outputs[City::kTeleports] = static_cast<double>(state.teleports);
  double weight = city_.is_weighted ? 0.0 : static_cast<double>(due);
  for (std::size_t i = 0; city_.is_weighted && i < due; ++i) {
    weight += city_.routes[(*state.departures)[i].route].weight;
  }
  weight = due > state.dropped ? weight - state.dropped_weight : 0.0;
  for (double& delay : edge_delay) delay *= weight > 0.0 ? 1.0 / weight : 1.0;
  outputs[City::kMeanDelay] = std::accumulate(edge_delay.begin(), edge_delay.end(), 0.0);
}

}  // namespace simgrad::traffic
