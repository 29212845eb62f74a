// A trip takes the route that is fastest when it sets off, by the speeds of the last three
// minutes, as in SUMO. Where a bottleneck has a way round it, this can halve a city's delay.
#pragma once

#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "traffic/city/city.hpp"

namespace simgrad::traffic {

class Street;

/// How much slower than its limit each edge, and each way through a junction, has lately been.
class Congestion {
 public:
  explicit Congestion(const City& city);

  /// Call once a step.
  void observe(const Street& street);

  /// How many times longer than when empty it takes. Connections are numbered after the edges.
  [[nodiscard]] float stretch(int section) const { return stretch_[section]; }

  [[nodiscard]] std::size_t bytes() const { return (slowness_.size() + 2 * sums_.size()) * 4; }

 private:
  void close_period(int period, int samples);

  std::vector<std::uint32_t> slowness_;  // by period and section, in whole numbers: sums are exact
  std::vector<std::uint32_t> sums_;
  std::vector<float> stretch_;
};

/// A* search, with working memory that is kept from one trip to the next.
class Router {
 public:
  explicit Router(const City& city);

  /// Returns null if the route for empty roads is still the fastest.
  std::shared_ptr<const Courses> find_detour(const Congestion& congestion, const Route& route,
                                             const VehicleType& type);

 private:
  struct Visit {
    float time;
    std::int32_t from;
    std::uint32_t search;
  };
  struct Road {
    float time;
    float length;
  };

  const City& city_;
  std::vector<Road> roads_;
  std::vector<Visit> visits_;
  std::vector<std::pair<float, std::int32_t>> open_;
  std::vector<std::int32_t> found_;
  std::uint32_t search_ = 0;
};

}  // namespace simgrad::traffic
