// The spaces of parking areas. A driver who finds them all taken waits on the road.
#pragma once

#include <cstddef>
#include <functional>
#include <queue>
#include <utility>
#include <vector>

#include "traffic/city/tables.hpp"

namespace simgrad::traffic {

/// A space is free once its vehicle is due to leave, even if that one finds no gap at once.
/// Otherwise a driver who waits beside it for the space would wait for ever.
class Parking {
 public:
  explicit Parking(std::size_t areas) : free_at_(areas) {}

  [[nodiscard]] bool is_full(const Stop& stop, double now) const {
    if (stop.area == kNone) return false;
    const Times& taken = free_at_[stop.area];
    return std::cmp_greater_equal(taken.size(), stop.spaces) &&
           (taken.empty() || taken.top() > now);
  }

  void take(const Stop& stop, double now, double until) {
    if (stop.area == kNone) return;
    Times& taken = free_at_[stop.area];
    while (!taken.empty() && taken.top() <= now) taken.pop();
    taken.push(until);
  }

 private:
  using Times = std::priority_queue<double, std::vector<double>, std::greater<>>;

  std::vector<Times> free_at_;  // by area
};

}  // namespace simgrad::traffic
