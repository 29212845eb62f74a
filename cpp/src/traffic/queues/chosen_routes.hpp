// The routes that trips took in one exact run of each demand. The queue model keeps them fixed.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <unordered_map>
#include <vector>

#include "simgrad/simulation.hpp"
#include "traffic/city/state.hpp"

namespace simgrad::traffic {

/// Whether the queue model lets a vehicle use a course. It changes lanes freely between queues.
inline bool is_usable(const Course& course) {
  // A lane that goes on this far without a change is as good as the best one.
  constexpr float kLongEnough = 300.0F;
  return course.end != Course::End::kDeadEnd && (course.shift == 0 || course.reach > kLongEnough);
}

class ChosenRoutes {
 public:
  /// Unless they `adapt`, no run is made, and trips take the fastest way on empty roads.
  ChosenRoutes(std::shared_ptr<const City> city, const Replication& replication, bool adapt = true);

  [[nodiscard]] const City& city() const { return *city_; }
  [[nodiscard]] const Courses& of(const Departure& departure) const;
  /// Vehicles a second, by connection. Each route is spread evenly over the lanes it may use.
  [[nodiscard]] const std::vector<double>& volumes_of(std::size_t demand) const {
    return by_demand_[demand];
  }
  /// Their mean over the demands.
  [[nodiscard]] const std::vector<double>& volumes() const { return volumes_; }
  /// The same mean, with each vehicle counted by the weight of its delay.
  [[nodiscard]] const std::vector<double>& weighted_volumes() const { return weighted_volumes_; }

 private:
  void add_demand(const Replication& replication, bool adapt);
  void add_volume(const Courses& courses, double rate, double weight);

  std::shared_ptr<const City> city_;
  std::unordered_map<std::uint64_t, Detour> detours_;
  std::vector<std::vector<double>> by_demand_;
  std::vector<double> volumes_;
  std::vector<double> weighted_volumes_;
};

}  // namespace simgrad::traffic
