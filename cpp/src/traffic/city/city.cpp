#include "traffic/city/city.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

namespace simgrad::traffic {

City::City(CityTables tables) : CityTables(std::move(tables)) {
  check(*this);
  link_lanes();
  int letters = 0;
  for (const Program& program : programs) {
    program_places.push_back(
        {static_cast<int>(parameter_count_), letters, static_cast<int>(signal_count_)});
    parameter_count_ += 1 + program.phases;
    letters += program.phases * program.links;
    signal_count_ += program.links;
  }
  for (const Route& route : routes) {
    courses.push_back(plan_courses(*this, edges_of(route), route.stops, route.vehicle_class));
  }
  map = RoadMap(*this);
  const auto uses_idm = [&](const Option& option) { return types[option.type].idm; };
  if (std::ranges::any_of(options, uses_idm)) {
    law = std::ranges::all_of(options, uses_idm) ? Law::kIdm : Law::kMixed;
  }
}

void City::link_lanes() {
  links.resize(lanes.size());
  for (const Edge& edge : edges) {
    for (int lane = edge.lanes.begin; lane < edge.lanes.end; ++lane) {
      links[lane].index = static_cast<std::int16_t>(lane - edge.lanes.begin);
      links[lane].siblings = static_cast<std::int16_t>(edge.lanes.size());
    }
  }
  const auto extend = [](Range& range, int row) {
    range = {range.size() == 0 ? row : range.begin, row + 1};
  };
  entries.resize(connections.size());
  std::iota(entries.begin(), entries.end(), 0);
  std::ranges::stable_sort(entries, {}, [&](int i) { return connections[i].to; });
  for (int i = 0; i < std::ssize(connections); ++i) {
    extend(links[connections[i].from].exits, i);
    extend(links[connections[entries[i]].to].entries, i);
    for (const int via : {connections[i].via, connections[i].second_via}) {
      if (via == kNone) continue;
      if (links[via].connection != kNone) {
        throw std::invalid_argument("two connections share a lane inside a junction");
      }
      links[via].connection = i;
    }
  }
}

std::vector<Output> City::outputs() const {
  return {{"mean_delay_s", {}, true}, {"vehicles", {}},  {"arrived", {}},
          {"never_inserted", {}},     {"teleports", {}}, {"edge_delay_s", {edges.size()}}};
}

}  // namespace simgrad::traffic
