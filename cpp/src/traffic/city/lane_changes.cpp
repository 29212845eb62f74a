#include "traffic/city/lane_changes.hpp"

#include <cmath>
#include <cstdlib>

namespace simgrad::traffic {
namespace {

constexpr int kRight = -1;
constexpr int kLeft = 1;
/// A change becomes urgent this many seconds before the lane ends; twice that to the left.
constexpr double kForesight = 10.0;
/// The urge to overtake grows by the relative gain in speed each second, and acts at these.
constexpr double kUrgeToGoLeft = 0.2;
constexpr double kUrgeToGoRight = 2.0;
/// A change for speed needs a lane that goes on for this many seconds.
constexpr double kWorthwhile = 20.0;
constexpr double kRoundaboutBonus = 200.0;
constexpr double kGentleDecel = 2.0;

/// How many seconds ahead a driver looks for a leader beyond the end of a lane.
constexpr double kHorizon = 3.0;
/// The seconds between two looks at the other lanes, while no change is urgent.
constexpr double kGlance = 2.0;

double speed_on(const Street& street, Slot slot, const Course& course, const Neighbour& leader) {
  const double desired = street.desired_on(slot, course.lane);
  if (leader) return std::min(desired, street.speed_behind(slot, leader));
  return course.end != Course::End::kDeadEnd
             ? desired
             : std::min(desired, street.speed_to_stop(slot, course.reach - street.place(slot)));
}

/// One vehicle, and the lane on one side of it.
class Change {
 public:
  /// Inside a junction, a vehicle counts as being on its next lane, at a negative place.
  Change(const Street& street, Slot slot, int side)
      : street_(street),
        fleet_(street.fleet),
        slot_(slot),
        side_(side),
        vehicle_(street.vehicle(slot)),
        is_inside_(vehicle_.lane != vehicle_.course->lane),
        own_(is_inside_ ? *vehicle_.course->next() : *vehicle_.course),
        other_(*(&own_ + side)),
        place_(is_inside_ ? -street.to_junction_end(slot) : street.place(slot)),
        speed_(fleet_.speed[slot]) {}

  /// Returns whether the change is urgent, made or not.
  bool follow_route();
  /// Returns whether the vehicle changed lanes. `here` is the speed that its own lane allows.
  bool seek_speed(double here, double seconds);

  /// Whether its route lets it choose the other lane freely.
  [[nodiscard]] bool is_free() const {
    if (!other_.allowed || other_.end == Course::End::kDeadEnd) return own_.shift * side_ > 0;
    if (own_.shift * side_ > 0 || other_.shift == 0) return true;
    const double needed = (std::abs(own_.shift) + 2) * foresight();
    const double room = other_.reach + roundabout_bonus() - place_;
    return room > needed && room - std::max(queued_on(own_), queued_on(other_)) > needed;
  }

 private:
  [[nodiscard]] double foresight() const {
    return vehicle_.usual_speed * kForesight * vehicle_.type->strategic * (side_ == kLeft ? 2 : 1) +
           2.0 * street_.footprint(slot_);
  }

  /// Drivers who stay in a roundabout for a while are in no hurry to reach its outer lane.
  [[nodiscard]] double roundabout_bonus() const {
    return own_.circles && own_.end != Course::End::kDeadEnd ? kRoundaboutBonus : 0.0;
  }

  void find_leader() {
    rank_ = street_.rank_at(other_.lane, place_);
    leader_ = street_.leader_on(slot_, &other_, street_.ahead_of(other_.lane, rank_), place_,
                                kHorizon * fleet_.desired[slot_]);
  }

  [[nodiscard]] bool blocks(Slot follower, Slot leader, double gap) const;
  [[nodiscard]] double queued_on(const Course& course) const;
  void find_neighbours_inside();
  bool make_if_safe();
  void make() const;
  bool swap_with_blocker();
  [[nodiscard]] double fall_in_with_leader(double room, double seconds) const;
  void ask_follower(double speed, double seconds) const;
  void keep_right(double seconds) const;

  void advise(Slot slot, double speed) const {
    street_.vehicle(slot).advice = std::min(street_.vehicle(slot).advice, std::max(speed, 0.0));
  }

  const Street& street_;
  const Fleet& fleet_;
  Slot slot_;
  int side_;
  Vehicle& vehicle_;
  bool is_inside_;
  const Course& own_;
  const Course& other_;
  double place_;
  double speed_;
  std::size_t rank_ = 0;
  Neighbour leader_;
  Neighbour follower_;
};

bool Change::blocks(Slot follower, Slot leader, double gap) const {
  return follower != kNone && leader != kNone &&
         gap * vehicle_.type->assertive <
             street_.secure_gap(follower, fleet_.speed[follower], leader, fleet_.speed[leader]);
}

/// SUMO changes lanes inside a junction. Here the gap is made there, and taken on the next lane.
void Change::find_neighbours_inside() {
  const int source = street_.city.lanes[vehicle_.lane].edge;
  const auto consider = [&](Slot other, double distance) {
    const bool is_beside = street_.city.lanes[street_.vehicle(other).lane].edge == source &&
                           street_.vehicle(other).course->end == Course::End::kConnection &&
                           street_.vehicle(other).course->next()->lane == other_.lane;
    if (!is_beside) return false;
    const double lead = -distance - place_;
    if (lead > 0.0) {
      const double gap = lead - street_.vehicle(other).length - fleet_.min_gap[slot_];
      if (gap < leader_.gap) leader_ = {other, gap};
    } else if (const double gap = -lead - vehicle_.length - fleet_.min_gap[other];
               gap < follower_.gap) {
      follower_ = {other, gap};
    }
    return false;
  };
  street_.any_entering(other_.lane, 0.0, kHorizon * fleet_.desired[slot_] - place_, consider, 1);
}

bool Change::make_if_safe() {
  follower_ = street_.follower_on(slot_, other_.lane, rank_, place_);
  if (blocks(slot_, leader_.slot, leader_.gap) || blocks(follower_.slot, slot_, follower_.gap)) {
    return false;
  }
  make();
  return true;
}

void Change::make() const {
  street_.lift(slot_);
  street_.put(slot_, &other_, other_.lane, vehicle_.lane_start);
  vehicle_.urge = 0.0;
  vehicle_.usual_speed = 0.0;
  vehicle_.keep_right = 0.0;
  vehicle_.reconsiders_in_step = street_.step + 1;
}

/// The length of the vehicles ahead on a course and on the next few lanes that it leads to.
double Change::queued_on(const Course& course) const {
  const Course* best = &course;
  std::size_t vehicles = street_.rank_at(best->lane, place_);
  for (int hop = 0; hop < 4 && best->end == Course::End::kConnection; ++hop) {
    best = best->next();
    vehicles += street_.state.order.on(best->lane).size();
  }
  return static_cast<double>(vehicles) * street_.footprint(slot_);
}

bool Change::follow_route() {
  const double room = own_.reach - place_;
  const int changes = std::abs(own_.shift);
  if (room + roundabout_bonus() - queued_on(*own_.best()) > foresight() * changes) return false;
  vehicle_.reconsiders_in_step = street_.step + 1;
  find_leader();
  if (is_inside_) {
    find_neighbours_inside();
  } else if (make_if_safe() || swap_with_blocker()) {
    return true;
  }
  const double seconds =
      std::max(street_.dt, 0.5 * room / std::max(vehicle_.usual_speed, 1e-3) / changes);
  const double planned = fall_in_with_leader(room, seconds);
  if (planned >= 0.0 && follower_) ask_follower(planned, seconds);
  return true;
}

/// Two that stand side by side and need each other's lane would wait for ever.
bool Change::swap_with_blocker() {
  if (speed_ >= kHalting) return false;
  const Neighbour& blocker = leader_.gap < follower_.gap ? leader_ : follower_;
  if (blocker.gap >= 0.0 || street_.vehicle(blocker.slot).lane != other_.lane) return false;
  const Course& its = *street_.vehicle(blocker.slot).course;
  if (its.shift * side_ >= 0 || fleet_.speed[blocker.slot] >= kHalting) return false;
  const auto is_first = [&](Slot slot) {
    return street_.state.order.on(street_.vehicle(slot).lane).front() == slot;
  };
  if (!is_first(slot_) && !is_first(blocker.slot)) return false;
  Change(street_, blocker.slot, -side_).make();
  make();
  return true;
}

/// Returns the speed that it plans, or a negative number if it will overtake the other's leader.
double Change::fall_in_with_leader(double room, double seconds) const {
  const double planned = std::min(speed_, street_.speed_to_stop(slot_, room));
  if (!leader_) return planned;
  const double ahead = fleet_.speed[leader_.slot];
  const double behind_it = street_.speed_behind(slot_, leader_);
  if (blocks(slot_, leader_.slot, leader_.gap)) {
    const double to_pass = leader_.gap + street_.footprint(leader_.slot) +
                           street_.footprint(slot_) +
                           street_.secure_gap(leader_.slot, ahead, slot_, speed_);
    const bool at_stop = street_.vehicle(leader_.slot).leaves_at >= 0.0;
    if (to_pass < room && (at_stop || (planned - ahead) * seconds > to_pass)) return -1.0;
    if (behind_it < speed_) {
      const double decel = std::max(kGentleDecel, (speed_ - behind_it) / seconds);
      const double slower = std::min(planned, std::max(0.0, speed_ - decel * street_.dt));
      advise(slot_, slower);
      return slower;
    }
  }
  advise(slot_, behind_it);
  return std::min(behind_it, planned);
}

void Change::ask_follower(double speed, double seconds) const {
  const Slot other = follower_.slot;
  const double its_speed = fleet_.speed[other];
  const double helping = street_.vehicle(other).type->cooperative > 0.0 ? 0.5 : 0.0;
  const double eased_speed = std::max(0.0, its_speed - helping * fleet_.decel[other]);
  const double gap_then = follower_.gap + speed - eased_speed;
  const double missing = street_.secure_gap(other, eased_speed, slot_, speed) - gap_then;
  if (!blocks(other, slot_, follower_.gap) || (gap_then > 0.0 && missing <= 0.0)) {
    // The follower keeps a gap that will still be safe after both have moved.
    const auto behind = [&](double own_speed) {
      const double room = follower_.gap + (speed - own_speed) * street_.dt +
                          braking_distance(speed, street_.leader_decel(other, slot_), street_.dt);
      return std::max(its_speed - (its_speed - eased_speed) * street_.dt,
                      safe_speed(room, fleet_.decel[other], fleet_.tau[other], street_.dt));
    };
    if (helping > 0.0) advise(other, behind(behind(0.0)));
  } else if ((speed - eased_speed) * seconds > missing) {
    advise(other, eased_speed);
  } else {
    // It cannot get in ahead of the follower, so it lets that one by.
    const double to_pass = follower_.gap + street_.footprint(slot_) + street_.footprint(other) +
                           street_.secure_gap(slot_, speed_, other, its_speed);
    advise(slot_, std::max(std::max(its_speed, speed_ + 2.8) - to_pass / seconds,
                           speed_ - kGentleDecel * street_.dt));
  }
}

void Change::keep_right(double seconds) const {
  const double desired = fleet_.desired[slot_];
  const double long_enough =
      7.0 * std::max(1.0, speed_) * street_.city.lanes[own_.lane].speed / 13.89;
  double free_seconds = (other_.reach - street_.secure_gap(slot_, desired, slot_, 0.0)) / desired;
  if (leader_ && fleet_.speed[leader_.slot] < desired) {
    const double ahead = fleet_.speed[leader_.slot];
    const double spare = leader_.gap - street_.secure_gap(slot_, desired, leader_.slot, ahead);
    free_seconds = std::min(free_seconds, spare / (desired - ahead));
  }
  vehicle_.keep_right += seconds * std::clamp(free_seconds / long_enough, 0.0, 1.0) / 5.0;
}

bool Change::seek_speed(double here, double seconds) {
  find_leader();
  if (own_.circles &&
      queued_on(side_ == kLeft ? other_ : own_) <= queued_on(side_ == kLeft ? own_ : other_)) {
    return side_ == kLeft && make_if_safe();
  }
  const double there = speed_on(street_, slot_, other_, leader_);
  const double gain = (there - here) / std::max(there, 10.0);
  double& urge = vehicle_.urge;
  bool wants = false;
  if (side_ == kLeft) {
    if (gain > 0.0) {
      urge += seconds * gain;
    } else if (urge > 0.0) {
      urge *= gain < 0.0 ? 0.25 : 0.64;
    }
    wants = urge * vehicle_.type->speed_gain > kUrgeToGoLeft && gain > 1e-3;
  } else if (here - there > 1.4) {
    if (urge < 0.0) urge *= 0.25;
  } else {
    urge -= seconds * gain;
    keep_right(seconds);
    if (vehicle_.keep_right * vehicle_.type->keep_right > 1.0) return make_if_safe();
    wants = -urge * vehicle_.type->speed_gain > kUrgeToGoRight;
  }
  return wants && other_.reach > kWorthwhile * speed_ && make_if_safe();
}

void reconsider(const Street& street, Slot slot, int glance) {
  Vehicle& vehicle = street.vehicle(slot);
  const Course& course = *vehicle.course;
  if (vehicle.reconsiders_in_step > street.step || vehicle.leaves_at >= 0.0) return;
  // Little changes around one who stands.
  vehicle.reconsiders_in_step = street.step + (vehicle.waited > kGlance ? 2 * glance : glance);
  if (vehicle.lane != course.lane) {
    Change(street, slot, course.next()->shift > 0 ? kLeft : kRight).follow_route();
    return;
  }
  if (course.shift != 0 && Change(street, slot, course.shift > 0 ? kLeft : kRight).follow_route())
    return;

  double here = -1.0;
  for (const int side : {kRight, kLeft}) {
    if (course.index + side < 0 || course.index + side >= course.siblings) continue;
    Change change(street, slot, side);
    if (!change.is_free()) continue;
    if (here < 0.0) {
      const double horizon = kHorizon * street.fleet.desired[slot];
      here = speed_on(street, slot, course,
                      street.leader_on(slot, &course, vehicle.ahead, street.place(slot), horizon));
    }
    if (change.seek_speed(here, glance * street.dt)) return;
  }
}

}  // namespace

void change_lanes(const Street& street) {
  const int glance = std::max(1, static_cast<int>(std::lround(kGlance / street.dt)));
  street.state.for_each_picked(
      [&](Slot slot) { return street.vehicle(slot).reconsiders_in_step <= street.step; },
      [&](Slot slot) { reconsider(street, slot, glance); });
}

}  // namespace simgrad::traffic
