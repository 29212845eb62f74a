#include "traffic/city/look_ahead.hpp"

#include <cmath>

namespace simgrad::traffic {
namespace {

/// Drivers brake at least this hard for a yellow.
constexpr double kYellowDecel = 3.0;
/// A vehicle with less room than this is stuck, and no one waits for it.
constexpr double kNoRoom = 0.01;
/// IDM brakes gently, from this many times as far as it would have to.
constexpr double kIdmHorizon = 3.0;

/// The highest speed from which braking reaches `target` within `distance`.
double speed_to_slow(double distance, double target, double decel, double dt) {
  const double loss = decel * dt;
  const double lead = target / loss + 0.5;
  const double steps = whole_part(std::sqrt(lead * lead + 2.0 * distance / (loss * dt)) - lead);
  return std::max(target + steps * loss, distance / ((steps + 1.0) * dt) + 0.5 * loss * steps);
}

/// Minds the last vehicle on a lane that starts `distance` ahead, and that lane's limit.
void enter_lane(const Street& street, Outlook& outlook, int lane, double distance) {
  const Slot slot = outlook.slot;
  if (const Neighbour last = street.hindmost(lane)) {
    outlook.follow({last.slot, distance + last.gap - street.fleet.min_gap[slot]});
  }
  const double desired = street.desired_on(slot, lane);
  if (desired < street.fleet.desired[slot]) {
    outlook.limit(
        speed_to_slow(std::max(distance, 0.0), desired, street.fleet.decel[slot], street.dt));
  }
}

void stop_at_end(const Street& street, Outlook& outlook, const Course& course, double to_lane_end) {
  if (course.end == Course::End::kArrival) return;
  double distance = to_lane_end;
  if (course.exit != kNone) {
    distance -= street.city.lanes[course.lane].length - street.city.stops[course.exit].end;
  }
  outlook.stop_within(distance);
  outlook.give_up(distance);
}

}  // namespace

void LookAhead::run(const Street& street) {
  const Fleet& fleet = street.fleet;
  junctions_.survey(street);
  yields_.clear();
  street.state.for_each_busy_lane([&](int lane) {
    const bool inside = street.city.links[lane].connection != kNone;
    Neighbour ahead = street.overhang(lane);
    double queued = 0.0;
    for (const Slot slot : street.state.order.on(lane)) {
      const Vehicle& vehicle = street.vehicle(slot);
      Outlook outlook(street, slot);
      const double place = outlook.position - vehicle.lane_start;
      if (ahead) outlook.follow({ahead.slot, ahead.gap - place - fleet.min_gap[slot]});
      if (outlook.room() < kNoRoom) outlook.give_up(0.0);

      const double fastest = outlook.speed + fleet.accel[slot] * street.dt;
      double horizon = fastest * (fleet.tau[slot] + 0.5 * fastest / fleet.decel[slot]);
      if (fleet.uses_idm[slot] != 0.0) horizon *= kIdmHorizon;
      // Whatever is beyond the place where its leader makes it stop cannot slow it further.
      horizon = std::min(horizon, outlook.room()) + fleet.min_gap[slot] + kSignalMargin;
      if (inside || vehicle.lane_end - outlook.position < horizon ||
          vehicle.course->end != Course::End::kConnection) {
        scan(street, outlook, horizon, queued);
      }
      ahead = {slot, place - vehicle.length};
      queued += vehicle.length + fleet.min_gap[slot];
    }
  });
  for (Yield& yield : yields_) give_way(street, yield);
}

void LookAhead::scan(const Street& street, Outlook& outlook, double horizon, double queued) {
  const City& city = street.city;
  const Vehicle& vehicle = street.vehicle(outlook.slot);
  int lane = vehicle.lane;
  const Course* course = vehicle.course;
  double distance = vehicle.lane_end - outlook.position;  // to the end of `lane`
  if (const int inside = city.links[lane].connection; inside != kNone) {
    junctions_.avoid_crossers(street, outlook, inside,
                              std::min(vehicle.crossing_start - outlook.position, -1e-9));
  }
  while (true) {
    const Course& here = *course;
    if (here.end != Course::End::kConnection) {
      stop_at_end(street, outlook, here, distance);
      return;
    }
    if (distance > horizon) return;
    const Connection& exit = city.connections[here.exit];
    if (lane == exit.from) {
      if (!pass_line(street, outlook, course, distance, queued)) return;
      lane = exit.via != kNone ? exit.via : exit.to;
    } else if (lane == exit.via && exit.second_via != kNone) {
      const char aspect = street.aspects[here.exit];
      const bool slows = !has_priority(aspect) && !is_yellow(aspect);
      if (!approach_yield(street, outlook, here.exit, distance, slows)) return;
      lane = exit.second_via;
    } else {
      lane = exit.to;
    }
    if (lane == exit.to) course = here.next();
    enter_lane(street, outlook, lane, distance);
    distance += city.lanes[lane].length;
  }
}

bool LookAhead::pass_line(const Street& street, Outlook& outlook, const Course* course, double distance,
                          double queued) {
  const int exit = course->exit;
  const Connection& connection = street.city.connections[exit];
  if (connection.program != kNone && !pass_signal(street, outlook, exit, distance)) return false;

  const char aspect = street.aspects[exit];
  const double brake_gap = street.brake_gap(outlook.slot);
  if (connection.keep_clear && distance >= brake_gap &&
      !has_room_beyond(street, course, queued + street.footprint(outlook.slot))) {
    const double margin = has_priority(aspect) ? kSignalMargin : kYieldMargin;
    outlook.stop_within(std::max(distance - margin, brake_gap));
    outlook.give_up(distance - kYieldMargin);
    return false;
  }
  junctions_.avoid_crossers(street, outlook, exit, distance);
  if (aspect == 'Z') yields_.push_back({outlook, exit, distance});
  const bool yields_here = !has_priority(aspect) && !halts(aspect) && connection.second_via == kNone;
  return !yields_here || approach_yield(street, outlook, exit, distance, true);
}

bool LookAhead::pass_signal(const Street& street, Outlook& outlook, int connection,
                            double distance) const {
  const char aspect = street.aspects[connection];
  if (!halts(aspect) && !soft_signals_) return true;
  const double decel = std::max(street.fleet.decel[outlook.slot], kYellowDecel);
  const double brake_gap = braking_distance(outlook.speed, decel, street.dt);
  if (!is_red(aspect) && distance < brake_gap) return true;

  // One who cannot stop a metre early uses that metre.
  const double stop = std::min(std::max(distance - kSignalMargin, brake_gap), distance - kYieldMargin);
  if (halts(aspect)) outlook.give_up(distance - kYieldMargin);
  const int signal = street.city.signal_of(street.city.connections[connection]);
  if ((soft_signals_ && outlook.heed_signal(signal, stop)) || !halts(aspect)) return true;
  outlook.stop_within(stop);
  return false;
}

bool LookAhead::approach_yield(const Street& street, Outlook& outlook, int connection,
                               double distance, bool slows) {
  if (distance < street.brake_gap(outlook.slot)) return true;
  if (slows && distance > street.city.connections[connection].visibility) {
    outlook.stop_within(distance - kYieldMargin);
    return false;
  }
  yields_.push_back({outlook, connection, distance});
  return true;
}

}  // namespace simgrad::traffic
