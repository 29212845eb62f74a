#include "traffic/city/junctions.hpp"

#include <optional>
#include <ranges>

namespace simgrad::traffic {
namespace {

constexpr double kLengthsInSight = 5.0;

/// A vehicle, and a foe inside the junction whose path touches its own.
struct Encounter {
  const Conflict& conflict;
  Slot foe;
  double to_line;     // negative once past it
  double to_meeting;  // from its own front
  double foe_past;    // how far the foe's front is beyond the meeting
  bool foe_went_first;
};

/// Since when a vehicle inside a junction has had a claim on the place `at` of its path.
double claim_time(const Street& street, Slot slot, double at, bool has_precedence) {
  const Vehicle& vehicle = street.vehicle(slot);
  const bool before_waiting =
      at < street.city.length_of(street.city.connections[vehicle.crossing].via);
  return before_waiting || has_precedence ? vehicle.entered_at : vehicle.committed_at;
}

void follow_until_parted(const Street& street, Outlook& outlook, const Encounter& met) {
  const double foe_front = met.conflict.foe_at + met.foe_past;
  const double foe_back = foe_front - street.vehicle(met.foe).length;
  if (foe_back < met.conflict.foe_at && foe_front > -met.to_line) {
    outlook.follow({met.foe, met.to_line + foe_back - street.fleet.min_gap[outlook.slot]});
  }
}

void merge(const Street& street, Outlook& outlook, const Encounter& met) {
  // Where the paths already overlap, the one in front leads, whoever came first.
  const bool foe_in_front = met.foe_past > -met.to_meeting;
  const bool overlaps = std::min(met.to_meeting, -met.foe_past) < met.conflict.width;
  if (!(overlaps ? foe_in_front : met.foe_went_first)) return;
  const double gap = met.to_meeting + met.foe_past - street.vehicle(met.foe).length -
                     street.fleet.min_gap[outlook.slot];
  if (gap >= 0.0) {
    outlook.follow({met.foe, gap});
  } else {
    const double waits_at = met.to_line > 0.0 ? met.to_line : met.to_meeting - met.conflict.width;
    outlook.wait_for(met.foe, std::max(waits_at - kYieldMargin, street.brake_gap(outlook.slot)));
  }
}

void cross(const Street& street, Outlook& outlook, const Encounter& met) {
  const double to_clear = street.vehicle(met.foe).length + met.conflict.width - met.foe_past;
  const bool in_the_way = met.foe_past > 0.0;
  if (to_clear < 0.0 || met.to_meeting <= 0.0 || !(met.foe_went_first || in_the_way)) return;
  // It may drive up to the crossing, or on if the foe will have left it by then.
  const double clear_of_it = met.to_meeting - street.fleet.min_gap[outlook.slot];
  const Neighbour as_leader{met.foe, clear_of_it - to_clear};
  if (as_leader.gap >= 0.0 && street.room_behind(outlook.slot, as_leader) > met.to_meeting) {
    outlook.follow(as_leader);
  } else {
    outlook.wait_for(met.foe, clear_of_it);
  }
}

/// Looks along one lane for `needed` metres. If that decides nothing, updates what is needed.
std::optional<bool> find_room(const Street& street, int lane, bool may_stand, double& needed) {
  for (const Slot slot : street.state.order.on(lane) | std::views::reverse) {
    if (may_stand && street.back(slot) >= needed) return true;
    if (may_stand && street.fleet.speed[slot] < kHalting) return false;
    needed += street.footprint(slot);
  }
  if (may_stand) needed -= street.city.lanes[lane].length;
  return needed <= 0.0 ? std::optional(true) : std::nullopt;
}

/// Whether a driver sees a place to yield. It looks to the end of the next road, and on until it
/// has seen five times its length of road, and more road than junction.
bool expects_to_yield(const Street& street, Slot slot) {
  const City& city = street.city;
  const Vehicle& vehicle = street.vehicle(slot);
  double road = 0.0;
  double junction = 0.0;
  for (const Course* here = vehicle.course; here->end == Course::End::kConnection;
       here = here->next()) {
    const Connection& exit = city.connections[here->exit];
    const char aspect = street.aspects[here->exit];
    if (halts(aspect)) return false;
    if (!has_priority(aspect) && exit.second_via == kNone) return true;
    if (road > std::max(kLengthsInSight * vehicle.length, vehicle.length + junction)) return false;
    junction += city.length_of(exit);
    road += city.lanes[exit.to].length;
  }
  return false;
}

}  // namespace

void Junctions::survey(const Street& street) {
  for (const Inside& inside : inside_) first_inside_[inside.junction] = kNone;
  inside_.clear();
  std::erase_if(street.state.crossing, [&](Slot slot) {
    Vehicle& vehicle = street.vehicle(slot);
    const Connection& connection = street.city.connections[vehicle.crossing];
    const double back = street.fleet.position[slot] - vehicle.length - vehicle.crossing_start;
    if (back > street.city.length_of(connection)) {
      vehicle.crossing = kNone;
      return true;
    }
    inside_.push_back(
        {slot, vehicle.crossing, connection.junction, first_inside_[connection.junction]});
    first_inside_[connection.junction] = static_cast<int>(inside_.size()) - 1;
    return false;
  });
}

void Junctions::avoid(const Street& street, Outlook& outlook, int connection, double to_line,
                      int first) const {
  const Range conflicts = street.city.connections[connection].conflicts;
  const std::span touching(street.city.conflicts.data() + conflicts.begin, conflicts.size());
  if (touching.empty()) return;
  for (int i = first; i != kNone; i = inside_[i].next) {
    if (inside_[i].connection == connection) continue;
    const auto conflict = std::ranges::find(touching, inside_[i].connection, &Conflict::foe);
    if (conflict == touching.end()) continue;

    const Slot foe = inside_[i].slot;
    // SUMO's drivers untangle themselves inside a junction, but a queue that has come round to
    // block its own head is a gridlock there too.
    if (conflict->meeting != Meeting::kParts &&
        street.ring_of(outlook.slot, foe) == Ring::kInsideJunction) {
      continue;
    }
    const Vehicle& other = street.vehicle(foe);
    const double to_meeting = to_line + conflict->at;
    const double foe_past = street.fleet.position[foe] - other.crossing_start - conflict->foe_at;
    // One whose signal has turned red is let out of the junction before newcomers.
    const bool clears = is_red(street.aspects[connection]);
    const bool foe_clears = is_red(street.aspects[conflict->foe]);
    const double claimed =
        to_line < 0.0 ? claim_time(street, outlook.slot, conflict->at, clears && !foe_clears)
                      : kFar;
    const double foe_claimed = claim_time(street, foe, conflict->foe_at,
                                          foe_clears && !clears && other.committed_at < kFar);
    const bool went_first =
        foe_claimed == claimed ? claimed < kFar && foe_past > -to_meeting : foe_claimed < claimed;
    const Encounter met{*conflict, foe, to_line, to_meeting, foe_past, went_first};
    if (conflict->meeting == Meeting::kParts) {
      follow_until_parted(street, outlook, met);
    } else if (conflict->meeting == Meeting::kMerges) {
      merge(street, outlook, met);
    } else {
      cross(street, outlook, met);
    }
  }
}

bool has_room_beyond(const Street& street, const Course* course, double needed) {
  const City& city = street.city;
  bool any_on_last_lane = false;
  bool any_so_far = false;
  for (const Course* here = course; here->end == Course::End::kConnection;) {
    const Connection& exit = city.connections[here->exit];
    // Those who come to a red or a yield will soon stand, though they may still be moving.
    const char aspect = street.aspects[here->exit];
    const bool holds_up = halts(aspect) || !has_priority(aspect);
    if (holds_up && (exit.program != kNone ? any_so_far : any_on_last_lane)) return false;
    for (const int lane : {exit.via, exit.second_via, exit.to}) {
      if (lane == kNone) continue;
      const bool may_stand = lane == exit.to || !exit.keep_clear;
      if (const std::optional<bool> fits = find_room(street, lane, may_stand, needed)) return *fits;
      any_so_far = any_so_far || !street.state.order.on(lane).empty();
    }
    any_on_last_lane = !street.state.order.on(exit.to).empty();
    // SUMO counts no room beyond such a driver, which halves the flow into a short road.
    if (any_on_last_lane && expects_to_yield(street, street.state.order.on(exit.to).back())) {
      return false;
    }
    here = here->next();
  }
  return true;
}

}  // namespace simgrad::traffic
