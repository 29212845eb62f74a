#include "traffic/city/street.hpp"

namespace simgrad::traffic {

Neighbour Street::leader_on(Slot slot, const Course* course, std::size_t rank, double at,
                            double horizon) const {
  const double front = at + fleet.min_gap[slot];
  const Course* here = course;
  if (rank > 0) {
    const Slot leader = state.order.on(here->lane)[rank - 1];
    return {leader, back(leader) - front};
  }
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
    const bool comes = std::any_of(
        city.entries.begin() + entries.begin, city.entries.begin() + entries.end,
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

bool Street::waits_in_ring(Slot slot, Slot other) const {
  constexpr double kPatience = 3.0;
  constexpr int kLongestRing = 12;
  if (vehicle(slot).waited < kPatience) return false;
  for (int i = 0; i < kLongestRing && vehicle(other).waited > 0.0; ++i) {
    const Slot next = vehicle(other).held_by != kNone ? vehicle(other).held_by : fleet.leader[other];
    if (next == slot) return true;
    if (next == other) break;
    other = next;
  }
  return false;
}

void Street::put(Slot slot, int lane, double lane_start) const {
  Vehicle& placed = vehicle(slot);
  placed.lane = lane;
  placed.lane_start = lane_start;
  placed.lane_end = lane_start + city.lanes[lane].length;
  fleet.desired[slot] = desired_on(slot, lane);
  state.order.insert(lane, rank_at(lane, place(slot)), slot);
  state.busy_lanes[lane / 64] |= std::uint64_t{1} << (lane % 64U);
}

void Street::lift(Slot slot) const {
  const int lane = vehicle(slot).lane;
  state.order.remove(lane, slot);
  if (state.order.on(lane).empty()) {
    state.busy_lanes[lane / 64] &= ~(std::uint64_t{1} << (lane % 64U));
  }
  vehicle(slot).lane = kNone;
}

}  // namespace simgrad::traffic
