#include "traffic/city/city.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

namespace simgrad::traffic {

City::City(CityTables tables) : CityTables(std::move(tables)) {
  check(*this);
  link_lanes();
  place_programs();
  is_weighted = std::ranges::any_of(routes, [](const Route& route) { return route.weight != 1.0; });
  delays_startups =
      std::ranges::any_of(types, [](const VehicleType& type) { return type.startup_delay > 0.0; });
  for (const Route& route : routes) {
    for (int i = route.stops.begin; i < route.stops.end; ++i) {
      if (stops[i].area == kNone) continue;
      parking_areas = std::max(parking_areas, static_cast<std::size_t>(stops[i].area) + 1);
    }
    courses.push_back(plan_courses(*this, edges_of(route), route.stops, route.vehicle_class));
  }
  map = RoadMap(*this);
  const auto uses_idm = [&](const Option& option) { return types[option.type].idm; };
  if (std::ranges::any_of(options, uses_idm)) {
    law = std::ranges::all_of(options, uses_idm) ? Law::kIdm : Law::kMixed;
  }
}

void City::place_programs() {
  int letters = 0;
  int numbers = 0;
  for (const Program& program : programs) {
    const bool is_first = program.signal == std::ssize(program_places);
    program_places.push_back({numbers, letters, static_cast<int>(signal_count_), kNone,
                              is_first && program.stages.size() == 0});
    numbers += 1 + program.phases;
    letters += program.phases * program.links;
    signal_count_ += program.links;
    if (is_first && numbers > parameters) throw std::invalid_argument("a signal has no parameters");
  }
  for (std::size_t i = 0; i < programs.size(); ++i) {
    if (programs[i].stages.size() == 0) continue;
    program_places[i].actuation = numbers;
    numbers += 1 + 2 * programs[i].phases;
  }
  for (const Handover& handover : handovers) {
    program_places[programs[handover.program].signal].is_clocked = false;
  }
}

std::vector<double> City::whole_plan(std::span<const double> x) const {
  std::vector<double> whole = plan;
  std::copy_n(x.begin(), std::min(x.size(), whole.size()), whole.begin());
  return whole;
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
