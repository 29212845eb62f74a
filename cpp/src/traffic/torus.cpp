#include "traffic/torus.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <utility>
#include <variant>

namespace simgrad::traffic {
namespace {

// Road 4 c + h leads into crossing c with heading h: east, north, west, south. Lane numbers leave
// room for four lanes a road, so that they split by shifts.
constexpr int kHeadings = 4;
constexpr int kLanesPerRoad = 4;

int road_of(int lane) { return lane / kLanesPerRoad; }
int index_of(int lane) { return lane % kLanesPerRoad; }

/// How far a vehicle is past its stop line: at most `min_gap`, at the lane's end.
double place_of(const Fleet& fleet, Slot slot) { return fleet.position[slot] - fleet.line[slot]; }

std::size_t rank_at(const TorusRules::State& state, int lane, double place) {
  return state.order.rank(lane, place, [&](Slot slot) { return place_of(state.fleet, slot); });
}

int spots_per_lane(const Torus& torus) {
  return static_cast<int>(torus.road_length / (torus.vehicle_length + torus.min_gap));
}

}  // namespace

void Torus::check() const {
  const auto require = [](bool holds, const char* message) {
    if (!holds) throw std::invalid_argument(message);
  };
  require(size >= 1 && size <= 2000, "size must be from 1 to 2,000");
  require(steps >= 0, "steps must not be negative");
  require(dt > 0.0 && dt <= 1.0, "dt must be above 0 and at most 1");
  require(green > 0.0 && std::isfinite(green), "green must be a positive number of seconds");
  require(lanes >= 1 && lanes <= kLanesPerRoad, "lanes must be from 1 to 4");
  const double spots = 1.0 * size * size * kHeadings * lanes * spots_per_lane(*this);
  require(vehicles >= 0 && vehicles <= spots / 2, "vehicles must fill at most half of the roads");
}

TorusRules::TorusRules(const Torus& torus, const Kernels& kernels, std::span<const double> offsets,
                       const AnyMode& mode)
    : torus_(torus),
      kernels_(kernels),
      mode_(mode),
      offset_cos_(torus.signal_count() / 2),
      offset_sin_(torus.signal_count() / 2),
      red_(torus.signal_count()) {
  for (std::size_t i = 0; i < offsets.size(); ++i) {
    offset_cos_[i] = std::cos(angle_of(offsets[i]));
    offset_sin_[i] = std::sin(angle_of(offsets[i]));
  }
}

TorusRules::State TorusRules::start(const Random& random) const {
  const auto roads = static_cast<int>(torus_.parameter_count()) * kHeadings;
  State state{Fleet(torus_.idm ? Law::kIdm : Law::kKrauss, torus_.dt, true),
              LaneOrder(static_cast<std::size_t>(roads) * kLanesPerRoad),
              std::vector<Place>(torus_.vehicles), random, random.stream("turn")};
  Fleet& fleet = state.fleet;
  fleet.grow(std::max(torus_.vehicles, 1));
  for (Slot slot = 0; std::cmp_less(slot, kPadding); ++slot) {
    fleet.set_habits(slot,
                     {torus_.accel, torus_.decel, torus_.headway, torus_.min_gap, torus_.idm});
    fleet.desired[slot] = torus_.speed_limit;
    fleet.cap[slot] = kFar;
    fleet.reward[slot] = torus_.dt;
  }

  // Vehicles stand on distinct spots. Slots follow the roads, so neighbours start near in memory.
  const int spots = spots_per_lane(torus_);
  std::vector<bool> taken(static_cast<std::size_t>(roads) * torus_.lanes * spots);
  std::vector<std::size_t> chosen;
  const Stream placing = random.stream("place");
  for (std::uint64_t draw = 0; chosen.size() < state.places.size(); ++draw) {
    const auto spot =
        static_cast<std::size_t>(placing.uniform(0, draw) * static_cast<double>(taken.size()));
    if (!taken[spot]) chosen.push_back(spot);
    taken[spot] = true;
  }
  std::ranges::sort(chosen);
  for (Slot slot = 0; slot < torus_.vehicles; ++slot) {
    const auto lane = static_cast<int>(chosen[slot] / spots);
    const int road = lane / torus_.lanes;
    fleet.position[slot] = static_cast<double>(chosen[slot] % spots) * torus_.road_length / spots;
    fleet.line[slot] = torus_.road_length - torus_.min_gap;
    state.start_sum += fleet.position[slot];
    enter(state, slot, road * kLanesPerRoad + lane % torus_.lanes,
          draw_next_road(state, slot, road));
  }
  return state;
}

void TorusRules::reseed(State& state, int /*t*/, const Random& random) {
  state.random = random;
  state.turns = random.stream("turn");
}

void TorusRules::smooth_waves(double slope, int t) {
  const double angle = angle_of(time_of(t));
  kernels_.logistic_of_sum(slope * std::sin(angle), offset_cos_.data(), -slope * std::cos(angle),
                           offset_sin_.data(), red_.data(), offset_cos_.size());
}

std::span<const double> TorusRules::prepare(State& /*state*/, int t) {
  const std::size_t half = offset_cos_.size();
  double* const red = red_.data();
  if (const auto* smooth = std::get_if<Smooth>(&mode_)) {
    smooth_waves(smooth->slope(), t);
    for (std::size_t i = 0; i < half && smooth->threshold() > 0.0; ++i) {
      red[i] = smooth->weigh(false, [&](double) { return Tangent{red[i], 0.0}; }).value;
    }
  } else {
    const double sine = std::sin(angle_of(time_of(t)));
    const double cosine = std::cos(angle_of(time_of(t)));
    for (std::size_t i = 0; i < half; ++i) {
      red[i] = sine * offset_cos_[i] > cosine * offset_sin_[i] ? 1.0 : 0.0;
    }
  }
  for (std::size_t i = 0; i < half; ++i) red[half + i] = 1.0 - red[i];
  return red_;
}

void TorusRules::pull_back_red(int t, FleetAdjoint& adjoint) {
  const std::size_t half = offset_cos_.size();
  const double sine = std::sin(angle_of(time_of(t)));
  const double cosine = std::cos(angle_of(time_of(t)));
  const auto pull_back = [&](const auto& mode) {
    if constexpr (!std::is_same_v<decltype(mode), const Exact&>) {
      smooth_waves(mode.slope(), t);
      const double angle_by_offset = -angle_of(1.0);
      for (std::size_t i = 0; i < adjoint.parameters.size(); ++i) {
        const Tangent weight = mode.weigh(false, [&](double slope) {
          return Tangent{red_[i], slope * red_[i] * (1.0 - red_[i])};
        });
        adjoint.parameters[i] += (adjoint.red[i] - adjoint.red[half + i]) * weight.derivative *
                                 (cosine * offset_cos_[i] + sine * offset_sin_[i]) *
                                 angle_by_offset;
      }
    }
  };
  std::visit(pull_back, mode_);
  std::ranges::fill(adjoint.red, 0.0);
}

void TorusRules::settle(State& state, int t, std::span<const Slot> passed) const {
  for (const Slot slot : passed) {
    const int lane = state.places[slot].next_lane;
    leave(state, slot);
    state.fleet.line[slot] += torus_.road_length;
    enter(state, slot, lane, draw_next_road(state, slot, road_of(lane)));
  }
  if ((t + 1) % std::max(1L, std::lround(torus_.change_interval / torus_.dt)) != 0) return;
  for (Slot slot = 0; slot < torus_.vehicles; ++slot) {
    const int lane = state.places[slot].lane;
    if (state.order.on(lane).front() == slot) {
      find_leader(state, lane, 0);
    } else {
      change_lane(state, slot);
    }
  }
}

void TorusRules::observe(const State& state, int /*t*/, std::span<double> outputs) const {
  const std::span driven(state.fleet.position.data(), static_cast<std::size_t>(torus_.vehicles));
  outputs[0] = std::accumulate(driven.begin(), driven.end(), 0.0) - state.start_sum;
}

void TorusRules::enter(State& state, Slot slot, int lane, int next_road) const {
  const int road = road_of(lane);
  state.places[slot] = {lane, next_road * kLanesPerRoad + index_of(lane)};
  state.fleet.signal[slot] = road / kHeadings + road % 2 * static_cast<int>(offset_cos_.size());
  const std::size_t rank = rank_at(state, lane, place_of(state.fleet, slot));
  state.order.insert(lane, rank, slot);
  find_leader(state, lane, rank);
  if (rank + 1 < state.order.on(lane).size()) find_leader(state, lane, rank + 1);
}

void TorusRules::leave(State& state, Slot slot) const {
  const Place place = state.places[slot];
  const std::size_t rank = state.order.remove(place.lane, slot);
  const std::span<const Slot> rest = state.order.on(place.lane);
  if (rank == rest.size()) return;
  const bool crosses = place_of(state.fleet, slot) > torus_.min_gap;
  const bool still_leads = crosses && state.places[rest[rank]].next_lane == place.next_lane;
  if (!still_leads) find_leader(state, place.lane, rank);
}

void TorusRules::find_leader(State& state, int lane, std::size_t rank) const {
  Fleet& fleet = state.fleet;
  const std::span<const Slot> here = state.order.on(lane);
  const Slot slot = here[rank];
  double between_lines = 0.0;
  if (rank > 0) {
    fleet.leader[slot] = here[rank - 1];
  } else {
    const std::span<const Slot> next = state.order.on(state.places[slot].next_lane);
    if (next.empty()) {
      fleet.clear_leader(slot);
      return;
    }
    fleet.leader[slot] = next.back();
    between_lines = torus_.road_length;
  }
  fleet.leader_offset[slot] = fleet.line[slot] + between_lines - fleet.line[fleet.leader[slot]] -
                              torus_.vehicle_length - torus_.min_gap;
}

void TorusRules::change_lane(State& state, Slot slot) const {
  const Fleet& fleet = state.fleet;
  const Place place = state.places[slot];
  const double here = place_of(fleet, slot);
  const double needed = torus_.vehicle_length + torus_.min_gap;
  double best = place_of(fleet, fleet.leader[slot]) - here + torus_.change_gain;
  int best_lane = place.lane;
  for (const int side : {-1, 1}) {
    const int index = index_of(place.lane) + side;
    if (index < 0 || index >= torus_.lanes) continue;
    const std::span<const Slot> there = state.order.on(place.lane + side);
    const std::size_t rank = rank_at(state, place.lane + side, here);
    const double clearance = rank > 0 ? place_of(fleet, there[rank - 1]) - here : kFar;
    const bool fits = rank == there.size() || here - place_of(fleet, there[rank]) >= needed;
    if (clearance > best && fits) {
      best = clearance;
      best_lane = place.lane + side;
    }
  }
  if (best_lane == place.lane) return;
  leave(state, slot);
  enter(state, slot, best_lane, road_of(place.next_lane));
}

int TorusRules::draw_next_road(const State& state, Slot slot, int road) const {
  // Counting roads, not steps, gives a vehicle the same route under every plan.
  const auto roads_driven = static_cast<std::uint64_t>(state.fleet.line[slot] / torus_.road_length);
  const double u = state.turns.uniform(roads_driven, slot);
  const int turn = (u < torus_.turn_share ? 1 : 0) + (u > 1.0 - torus_.turn_share ? 3 : 0);
  const int heading = (road + turn) % kHeadings;
  constexpr std::array<int, kHeadings> kEast = {1, 0, -1, 0};
  constexpr std::array<int, kHeadings> kNorth = {0, 1, 0, -1};
  const int size = torus_.size;
  const auto wrap = [size](int i) { return i + (i < 0 ? size : 0) - (i >= size ? size : 0); };
  const int crossing = road / kHeadings;
  const int column = wrap(crossing % size + kEast[heading]);
  const int row = wrap(crossing / size + kNorth[heading]);
  return (row * size + column) * kHeadings + heading;
}

}  // namespace simgrad::traffic
