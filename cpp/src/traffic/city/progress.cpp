#include "traffic/city/progress.hpp"

#include "traffic/city/entry.hpp"

namespace simgrad::traffic {
namespace {

/// A vehicle that comes to rest this near the end of its stop has reached it.
constexpr double kAtStop = 1.0;
/// The least speed at which a jumping vehicle passes an edge that has no gap for it.
constexpr double kJumpSpeed = 1.0;

void take_off_road(const Street& street, Slot slot) {
  Vehicle& vehicle = street.vehicle(slot);
  if (vehicle.lane != kNone) street.lift(slot);
  if (vehicle.crossing != kNone) std::erase(street.state.crossing, slot);
  vehicle.crossing = kNone;
  vehicle.waited = 0.0;
  street.fleet.park(slot);
  street.fleet.placed.push_back(slot);
}

void arrive(const Street& street, Slot slot) {
  take_off_road(street, slot);
  street.vehicle(slot).departure = kNone;
  street.state.free_slots.push_back(slot);
  ++street.state.arrived;
}

void drive_onto_next_lane(const Street& street, Slot slot) {
  Vehicle& vehicle = street.vehicle(slot);
  const Course& course = *vehicle.course;
  const Connection& exit = street.city.connections[course.exit];
  const int left = vehicle.lane;
  int next = exit.to;
  if (left == exit.from && exit.via != kNone) {
    next = exit.via;
    if (vehicle.crossing == kNone) street.state.crossing.push_back(slot);
    vehicle.crossing = course.exit;
    vehicle.crossing_start = vehicle.lane_end;
    vehicle.entered_at = street.now;
    vehicle.committed_at = exit.second_via == kNone ? street.now : kFar;
  } else if (left == exit.via && exit.second_via != kNone) {
    next = exit.second_via;
    vehicle.committed_at = street.now;
  }
  street.state.tails[left] = {slot, vehicle.departure, vehicle.lane_end};
  street.lift(slot);
  street.put(slot, next, vehicle.lane_end);
  if (next == exit.to) enter_course(street, slot, course.next());
}

/// Returns whether the vehicle stands at its stop.
bool serve_stop(const Street& street, Slot slot) {
  Vehicle& vehicle = street.vehicle(slot);
  const Course& course = *vehicle.course;
  const Stop& stop = street.city.stops[course.exit];
  if (vehicle.leaves_at < 0.0) {
    // One that is held up by another at the same stop uses the part that it has reached.
    const double near = street.fleet.speed[slot] < kHalting
                            ? std::min(stop.start + vehicle.length, stop.end - kAtStop)
                            : stop.end - kAtStop;
    const bool slow = street.fleet.speed[slot] < street.fleet.decel[slot] * street.dt;
    if (street.place(slot) < near || !slow) return false;
    const Departure& departure = (*street.state.departures)[vehicle.departure];
    const Flow& flow = street.city.flows[departure.flow];
    vehicle.leaves_at =
        std::max(street.now + stop.duration, stop.until + (departure.time - flow.begin));
    // SUMO does not count braking for a stop, nor pulling away from it, as lost time.
    street.state.edge_delay[street.city.lanes[vehicle.lane].edge] -=
        0.5 * street.fleet.desired[slot] *
        (1.0 / street.fleet.accel[slot] + 1.0 / street.fleet.decel[slot]);
    if (stop.off_road) {
      take_off_road(street, slot);
      street.state.off_road.push_back(slot);
      return true;
    }
  }
  if (street.now >= vehicle.leaves_at) {
    vehicle.leaves_at = -1.0;
    enter_course(street, slot, course.next());
  } else {
    vehicle.advice = 0.0;
  }
  return true;
}

/// Moves an off-road vehicle to the start of the next edge. Returns false if its route is over.
bool jump_to_next_edge(const Street& street, Slot slot) {
  const City& city = street.city;
  Vehicle& vehicle = street.vehicle(slot);
  for (bool was_stop = true; was_stop;) {
    const std::span beside = vehicle.course->beside();
    const auto ends_in = [&](Course::End end) {
      return std::ranges::find(beside, end, &Course::end) != beside.end();
    };
    if (ends_in(Course::End::kArrival)) return false;
    was_stop = ends_in(Course::End::kStop);
    vehicle.course = beside.data() + beside.size();
  }
  const Lane& lane = city.lanes[vehicle.course->lane];
  const double speed = mean_speed(street, vehicle.course->lane);
  vehicle.leaves_at = street.now + lane.length / std::max(speed, kJumpSpeed);
  return true;
}

void teleport(const Street& street, Slot slot) {
  ++street.state.teleports;
  if (!jump_to_next_edge(street, slot)) {
    arrive(street, slot);
    return;
  }
  take_off_road(street, slot);
  street.vehicle(slot).jumps = true;
  street.state.off_road.push_back(slot);
}

bool return_from_jump(const Street& street, Slot slot) {
  Vehicle& vehicle = street.vehicle(slot);
  const Course* course = emptiest_course(street, vehicle.course);
  const int lane = course->lane;
  const double place = std::min(vehicle.length, street.city.lanes[lane].length);
  if (try_enter(street, slot, course, place, street.desired_on(slot, lane), true)) return true;
  street.state.edge_delay[street.city.lanes[lane].edge] += street.dt;
  if (street.now < vehicle.leaves_at || jump_to_next_edge(street, slot)) return false;
  arrive(street, slot);
  return true;
}

}  // namespace

void make_progress(const Street& street) {
  const City& city = street.city;
  Fleet& fleet = street.fleet;
  const auto slots = static_cast<Slot>(street.state.vehicles.size());
  for (Slot slot = 0; slot < slots; ++slot) {
    Vehicle& vehicle = street.vehicle(slot);
    fleet.reward[slot] = 0.0;
    if (vehicle.lane == kNone) continue;
    const double position = fleet.position[slot];
    while (position > vehicle.lane_end &&
           vehicle.course->end == Course::End::kConnection) {
      drive_onto_next_lane(street, slot);
    }
    if (vehicle.course->end == Course::End::kStop && serve_stop(street, slot)) {
      vehicle.waited = 0.0;
      continue;
    }
    const double speed = fleet.speed[slot];
    fleet.reward[slot] = -street.dt / fleet.desired[slot];
    street.state.edge_delay[city.lanes[vehicle.lane].edge] += street.dt + fleet.reward[slot] * speed;
    vehicle.waited = speed < kHalting ? vehicle.waited + street.dt : 0.0;
    if (speed >= kHalting) vehicle.held_by = kNone;
    if (position >= vehicle.arrival) {
      arrive(street, slot);
    } else if (vehicle.waited > city.teleport_after && city.teleport_after > 0.0 &&
               street.state.order.on(vehicle.lane).front() == slot) {
      teleport(street, slot);
    }
  }
}

void return_to_road(const Street& street) {
  std::erase_if(street.state.off_road, [&](Slot slot) {
    const Vehicle& vehicle = street.vehicle(slot);
    if (vehicle.jumps) return return_from_jump(street, slot);
    const Course& course = *vehicle.course;
    return street.now >= vehicle.leaves_at &&
           try_enter(street, slot, course.next(), street.city.stops[course.exit].end, 0.0, false);
  });
}

}  // namespace simgrad::traffic
