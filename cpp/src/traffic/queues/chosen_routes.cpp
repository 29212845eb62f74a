#include "traffic/queues/chosen_routes.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "traffic/city/rules.hpp"
#include "traffic/engine.hpp"

namespace simgrad::traffic {
namespace {

/// Vehicles of two demands may have the same id, so a key counts flows from the table's start.
std::uint64_t key_of(std::int32_t row, std::uint64_t id) {
  return id + (static_cast<std::uint64_t>(row) << 32U);
}

}  // namespace

ChosenRoutes::ChosenRoutes(std::shared_ptr<const City> city, const Replication& replication,
                           bool adapt)
    : city_(std::move(city)), volumes_(city_->connections.size()), weighted_volumes_(volumes_) {
  const std::size_t count = demand_count(*city_);
  for (std::size_t demand = 0; demand < count; ++demand) {
    Replication own = replication;
    for (std::uint64_t tries = 1; picked_demand(own.random, count) != demand; ++tries) {
      own.random = replication.random.clone(tries);
    }
    add_demand(own, adapt);
  }
  for (std::size_t i = 0; i < volumes_.size(); ++i) {
    for (const std::vector<double>& own : by_demand_) volumes_[i] += own[i];
    volumes_[i] /= static_cast<double>(count);
    weighted_volumes_[i] /= static_cast<double>(count);
  }
}

void ChosenRoutes::add_demand(const Replication& replication, bool adapt) {
  const int first_flow = city_->demands.empty() ? 0 : city_->demands[by_demand_.size()].flows.begin;
  by_demand_.emplace_back(city_->connections.size());
  if (adapt && city_->map.is_needed()) {
    const TrafficSimulation<CityRules> engine(city_, kernels_in(find_isa()));
    check_parameters(engine, replication.x);
    TrafficRun<CityRules> run(*city_, engine.kernels(), replication);
    run.advance(city_->max_steps(), replication.interrupt);
    for (const Detour& detour : run.state().detours) {
      detours_.emplace(key_of(first_flow, detour.id), detour);
    }
  }
  constexpr double kShortestPeriod = 60.0;
  const std::vector<Departure> departures =
      draw_departures(*city_, replication.random, city_->parameters(replication.x).demand);
  for (const Departure& departure : departures) {
    add_volume(of(departure),
               1.0 / std::max(departures.back().time - departures.front().time, kShortestPeriod),
               city_->routes[departure.route].weight);
  }
  // A route that this draw missed may come up in another.
  constexpr double kTrace = 1e-12;
  for (const Courses& courses : city_->courses) add_volume(courses, kTrace, 1.0);
}

const Courses& ChosenRoutes::of(const Departure& departure) const {
  const auto detour =
      detours_.find(key_of(departure.flow, static_cast<std::uint32_t>(departure.id)));
  const bool applies = detour != detours_.end() && detour->second.route == departure.route;
  return applies ? *detour->second.courses : city_->courses[departure.route];
}

void ChosenRoutes::add_volume(const Courses& courses, double rate, double weight) {
  for (const Course& course : courses) {
    if (is_usable(course) && course.end == Course::End::kConnection) {
      const double own =
          rate / static_cast<double>(std::ranges::count_if(course.beside(), is_usable));
      by_demand_.back()[course.exit] += own;
      weighted_volumes_[course.exit] += weight * own;
    }
  }
}

}  // namespace simgrad::traffic
