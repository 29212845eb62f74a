#include "traffic/city/road_map.hpp"

#include <algorithm>
#include <functional>
#include <limits>
#include <queue>
#include <utility>

namespace simgrad::traffic {

RoadMap::RoadMap(const CityTables& city) {
  if (std::ranges::none_of(city.routes, &Route::adapts)) return;
  std::vector<std::vector<Turn>> by_edge(city.edges.size());
  for (int i = 0; i < std::ssize(city.connections); ++i) {
    const Connection& connection = city.connections[i];
    std::vector<Turn>& turns = by_edge[city.lanes[connection.from].edge];
    const int to = city.lanes[connection.to].edge;
    if (std::ranges::any_of(turns, [&](const Turn& turn) {
          return turn.to == to && (connection.classes & ~turn.classes) == 0;
        })) {
      continue;
    }
    double inside = 0.0;
    for (const int via : {connection.via, connection.second_via}) {
      if (via != kNone) inside += city.lanes[via].length / city.lanes[via].speed;
    }
    turns.push_back({to, i, connection.classes, static_cast<float>(inside),
                     static_cast<float>(connection.penalty)});
  }
  first_turn_.push_back(0);
  for (const std::vector<Turn>& turns : by_edge) {
    turns_.insert(turns_.end(), turns.begin(), turns.end());
    first_turn_.push_back(turns_.size());
  }
  add_bounds(city);
}

void RoadMap::add_bounds(const CityTables& city) {
  // Past this many, the remaining targets share the first row, which is all zeros.
  constexpr std::size_t kMostBounds = 50'000'000;
  const std::size_t edges = city.edges.size();
  using Step = std::pair<float, int>;
  std::vector<std::vector<Step>> into(edges);
  for (int edge = 0; edge < std::ssize(city.edges); ++edge) {
    for (const Turn& turn : turns_from(edge)) {
      const auto time = static_cast<float>(free_time(city, turn.to));
      into[turn.to].emplace_back(turn.inside + turn.penalty + time, edge);
    }
  }
  bounds_.resize(edges);
  bounds_of_.resize(edges);
  for (const Route& route : city.routes) {
    const int target = city.route_edges[route.edges.end - 1];
    if (!route.adapts || bounds_of_[target] != 0 || bounds_.size() > kMostBounds) continue;
    bounds_of_[target] = bounds_.size();
    bounds_.resize(bounds_.size() + edges, std::numeric_limits<float>::infinity());
    float* const times = bounds_.data() + bounds_of_[target];
    std::priority_queue<Step, std::vector<Step>, std::greater<>> open;
    times[target] = 0.0F;
    for (open.emplace(0.0F, target); !open.empty();) {
      const auto [time, edge] = open.top();
      open.pop();
      if (time > times[edge]) continue;
      for (const auto& [more, earlier] : into[edge]) {
        if (time + more < times[earlier]) open.emplace(times[earlier] = time + more, earlier);
      }
    }
  }
}

}  // namespace simgrad::traffic
