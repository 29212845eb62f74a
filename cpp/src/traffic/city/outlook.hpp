// Collects what limits one vehicle in this step, and keeps the tightest of each kind in the fleet.
#pragma once

#include <algorithm>

#include "traffic/city/street.hpp"

namespace simgrad::traffic {

class Outlook {
 public:
  /// Goes on from `follow_ahead`, which gave this much room.
  Outlook(const Street& street, Slot slot, double room)
      : slot(slot),
        position(street.fleet.position[slot]),
        speed(street.fleet.speed[slot]),
        street_(street),
        fleet_(street.fleet),
        room_(room) {}

  /// How far the vehicle can go before it must have stopped behind its leader.
  [[nodiscard]] double room() const { return room_; }

  void follow(const Neighbour& leader) {
    if (leader.gap >= room_ || leader.slot == slot) return;
    const double room = street_.room_behind(slot, leader);
    if (room >= room_) return;
    room_ = room;
    fleet_.leader[slot] = leader.slot;
    fleet_.leader_offset[slot] = leader.gap + position - fleet_.position[leader.slot];
    fleet_.leader_decel[slot] = street_.leader_decel(slot, leader.slot);
  }

  void stop_within(double distance) {
    const double line = position + distance;
    if (fleet_.signal[slot] > kAlwaysRed) {
      follow({kWall, distance});  // The line is taken by a signal that may be only partly red.
    } else if (line < fleet_.line[slot]) {
      fleet_.line[slot] = line;
      fleet_.signal[slot] = kAlwaysRed;
    }
  }

  /// Stops for another vehicle that is not its leader.
  void wait_for(Slot other, double distance) {
    if (position + distance < fleet_.line[slot]) street_.vehicle(slot).held_by = other;
    stop_within(distance);
  }

  /// Stops as far as `signal` is red. Returns false if the line is taken by something nearer.
  bool heed_signal(int signal, double distance) {
    if (fleet_.signal[slot] != kAlwaysGreen) return false;
    fleet_.line[slot] = position + distance;
    fleet_.signal[slot] = signal;
    return true;
  }

  void limit(double to) { fleet_.cap[slot] = std::min(fleet_.cap[slot], to); }

  /// Tells those who yield to this vehicle that it is not coming further than this.
  void give_up(double distance) {
    double& halts_at = street_.vehicle(slot).halts_at;
    halts_at = std::min(halts_at, position + distance);
  }

  Slot slot;
  double position;
  double speed;

 private:
  const Street& street_;
  Fleet& fleet_;
  double room_;
};

}  // namespace simgrad::traffic
