// The network as a graph for routing: edges are its nodes, and turns its arcs.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "traffic/city/tables.hpp"

namespace simgrad::traffic {

struct Turn {
  std::int32_t to;
  std::int32_t connection;  // the first of those that join the two edges for these classes
  std::uint64_t classes;
  float inside;   // the time in the junction, when it is empty ...
  float penalty;  // ... and what SUMO adds for yielding or turning round
};

class RoadMap {
 public:
  RoadMap() = default;
  explicit RoadMap(const CityTables& city);

  /// Whether any vehicle picks its route when it sets off.
  [[nodiscard]] bool is_needed() const { return !first_turn_.empty(); }

  [[nodiscard]] std::span<const Turn> turns_from(int edge) const {
    return {turns_.data() + first_turn_[edge], turns_.data() + first_turn_[edge + 1]};
  }

  /// By edge: a lower bound on the time from its end to the end of `target`.
  [[nodiscard]] std::span<const float> times_to(int target) const {
    return {bounds_.data() + bounds_of_[target], bounds_of_.size()};
  }

 private:
  void add_bounds(const CityTables& city);

  std::vector<Turn> turns_;
  std::vector<std::size_t> first_turn_;
  std::vector<float> bounds_;
  std::vector<std::size_t> bounds_of_;
};

/// The time to drive an empty edge.
inline double free_time(const CityTables& city, int edge) {
  const Lane& lane = city.lanes[city.edges[edge].lanes.end - 1];
  return lane.length / lane.speed;
}

}  // namespace simgrad::traffic
