#include "traffic/city/street.hpp"

#include <limits>

namespace simgrad::traffic {
namespace {

constexpr double kArrivalMargin = 0.1;

}  // namespace

Neighbour Street::leader_on(Slot slot, const Course* course, Slot ahead, double at,
                            double horizon) const {
  const double front = at + fleet.min_gap[slot];
  const Course* here = course;
  if (ahead != kNone) return {ahead, back(ahead) - front};
  if (const Neighbour tail = overhang(here->lane); tail && tail.slot != slot) {
    return {tail.slot, tail.gap - front};
  }
  double distance = city.lanes[here->lane].length - front;
  for (; here->end == Course::End::kConnection; here = here->next()) {
    const Connection& exit = city.connections[here->exit];
    for (const int lane : {exit.via, exit.second_via, exit.to}) {
      if (distance > horizon) return {};
      if (lane == kNone) continue;
      if (const Neighbour last = hindmost(lane); last && last.slot != slot) {
        return {last.slot, distance + last.gap};
      }
      distance += city.lanes[lane].length;
    }
  }
  return {};
}

Neighbour Street::follower_on(Slot slot, int lane, std::size_t rank, double at) const {
  const double rear = at - vehicle(slot).length;
  const std::span<const Slot> slots = state.order.on(lane);
  if (rank < slots.size()) {
    return {slots[rank], rear - place(slots[rank]) - fleet.min_gap[slots[rank]]};
  }
  // No one needs more than about three seconds to adapt.
  const double horizon = 3.0 * city.lanes[lane].speed + 10.0;
  Neighbour worst;
  double most_lacking = -kFar;
  const auto consider = [&](Slot other, double distance) {
    const Range entries = city.links[lane].entries;
    const bool comes =
        std::any_of(city.entries.begin() + entries.begin, city.entries.begin() + entries.end,
                    [&](int entry) { return heads_for(other, entry, distance - rear); });
    if (other == slot || !comes) return false;
    const double gap = distance - fleet.min_gap[other];
    const double lacking = secure_gap(other, fleet.speed[other], slot, fleet.speed[slot]) - gap;
    if (lacking > most_lacking) {
      most_lacking = lacking;
      worst = {other, gap};
    }
    return false;
  };
  any_entering(lane, rear, horizon, consider, 2);
  return worst;
}

bool Street::heads_for(Slot slot, int connection, double distance) const {
  const Course* course = vehicle(slot).course;
  // Lanes inside junctions are left out, so this looks a little too far and never too near.
  for (double left = distance; course->end == Course::End::kConnection && left >= 0.0;) {
    if (course->exit == connection) return true;
    course = course->next();
    left -= city.lanes[course->lane].length;
  }
  return false;
}

Ring Street::ring_of(Slot slot, Slot other) const {
  constexpr double kPatience = 1.0;
  constexpr int kLongestRing = 12;
  if (vehicle(slot).waited < kPatience) return Ring::kOpen;
  const auto is_on_road = [&](Slot own) { return vehicle(own).lane == vehicle(own).course->lane; };
  bool has_road = is_on_road(slot);
  for (int i = 0; i < kLongestRing && vehicle(other).waited > 0.0; ++i) {
    has_road = has_road || is_on_road(other);
    const Slot next = vehicle(other).waited_for;
    if (next == slot) return has_road ? Ring::kThroughRoads : Ring::kInsideJunction;
    if (next <= kWall || next == other) break;
    other = next;
  }
  return Ring::kOpen;
}

void Street::put(Slot slot, const Course* course, int lane, double lane_start) const {
  Vehicle& placed = vehicle(slot);
  placed.course = course;
  placed.lane = lane;
  placed.lane_start = lane_start;
  placed.lane_end = lane_start + city.lanes[lane].length;
  fleet.desired[slot] = desired_on(slot, lane);
  placed.loss_per_speed = dt / fleet.desired[slot];
  const std::size_t rank = rank_at(lane, place(slot));
  state.order.insert(lane, rank, slot);
  const std::span<const Slot> slots = state.order.on(lane);
  placed.ahead = ahead_of(lane, rank);
  if (rank + 1 < slots.size()) vehicle(slots[rank + 1]).ahead = slot;
  mark_places(slot);
}

void Street::mark_places(Slot slot) const {
  Vehicle& placed = vehicle(slot);
  const Course& course = *placed.course;
  placed.heeds_from = placed.moves_on_at = placed.lane_end;
  const bool can_change =
      course.lane == placed.lane ? course.siblings > 1 : course.next()->shift != 0;
  placed.reconsiders_in_step = can_change ? step : std::numeric_limits<int>::max();
  if (course.lane != placed.lane) {
    placed.heeds_from = -kFar;  // Inside a junction, paths may cross anywhere.
  } else if (course.end == Course::End::kArrival) {
    const double length = placed.lane_end - placed.lane_start;
    const Flow& flow = city.flows[(*state.departures)[placed.departure].flow];
    placed.moves_on_at =
        placed.lane_start + from_either_end(flow.arrival_place, length) - kArrivalMargin;
  } else if (course.end != Course::End::kConnection && course.exit != kNone) {
    const Stop& stop = city.stops[course.exit];
    placed.heeds_from = stop.area == kNone ? placed.lane_start + stop.end : -kFar;
    if (course.end == Course::End::kStop) placed.moves_on_at = -kFar;
  }
}

void Street::lift(Slot slot) const {
  Vehicle& lifted = vehicle(slot);
  const std::size_t rank = state.order.remove(lifted.lane, slot);
  const std::span<const Slot> slots = state.order.on(lifted.lane);
  if (rank < slots.size()) vehicle(slots[rank]).ahead = lifted.ahead;
  book_lost_time(slot);
  lifted.lane = lifted.ahead = kNone;
  lifted.loss_per_speed = 0.0;
}

}  // namespace simgrad::traffic
