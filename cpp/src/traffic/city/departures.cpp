#include "traffic/city/departures.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>

#include "simgrad/draws.hpp"

namespace simgrad::traffic {
namespace {

double draw_speed_factor(const VehicleType& type, const Stream& stream, std::uint64_t id) {
  constexpr int kTries = 20;
  double factor = type.factor_mean;
  for (int attempt = 0; attempt < kTries && type.factor_deviation > 0.0; ++attempt) {
    factor = type.factor_mean + type.factor_deviation * stream.normal(attempt, id);
    if (type.factor_low <= factor && factor <= type.factor_high) break;
  }
  return std::clamp(factor, type.factor_low, type.factor_high);
}

/// When vehicle `number` of a flow leaves, given when the one before it did.
double draw_time(const Flow& flow, int number, double previous, const Stream& stream,
                 std::uint64_t id) {
  if (flow.spacing == Spacing::kEven) return flow.begin + number * flow.period;
  const double u = stream.uniform(0, id);
  if (flow.spacing == Spacing::kPoisson) return previous + exponential(1.0 / flow.period, u);
  // One trial a second: the number of failures before a success is geometric.
  const double failures =
      flow.period > 1.0 ? std::floor(std::log(u) / std::log1p(-1.0 / flow.period)) : 0.0;
  return previous + failures + (number > 0 ? std::min(flow.period, 1.0) : 0.0);
}

/// As in SUMO, a flow gets denser, and single vehicles are dropped or doubled at even steps.
/// `owed` is the part of a vehicle that is carried from one single vehicle to the next.
Flow scaled(Flow flow, double scale, double& owed) {
  constexpr double kMaxCount = std::numeric_limits<std::int32_t>::max();
  double count = scale * flow.count;
  if (flow.period < kInstant) {
    owed = std::modf(owed + count, &count);
  } else {
    flow.period /= scale;
    count = std::nearbyint(count);
  }
  flow.count = static_cast<std::int32_t>(std::min(count, kMaxCount));
  return flow;
}

/// The tables of vehicles or of people, with their streams of random numbers.
struct Travellers {
  const std::vector<Flow>& flows;
  Range rows;
  const std::vector<Option>& options;
  const std::vector<VehicleType>& types;
  Stream spacing, choice, factor;
};

Demand demand_of(const City& city, const Random& random) {
  if (!city.demands.empty()) return city.demands[picked_demand(random, city.demands.size())];
  return {{0, static_cast<std::int32_t>(city.flows.size())},
          {0, static_cast<std::int32_t>(city.walk_flows.size())}};
}

std::vector<Departure> draw_demand(const City& city, const Travellers& travellers, double scale) {
  const auto& [flows, rows, all_options, types, spacing, choice, factor] = travellers;
  std::vector<Departure> departures;
  departures.reserve(rows.size());
  double owed = 0.5;
  for (int i = rows.begin; i < rows.end; ++i) {
    const Flow flow = scaled(flows[i], scale, owed);
    const std::span options = rows_of(all_options, flow.options);
    // SUMO loads single vehicles ahead, so it also counts one that is due just as the run ends.
    const bool is_single = flow.period < kInstant;
    const double end = std::min(flow.end, city.steps * city.dt + (is_single ? kInstant : 0.0));
    double time = flow.begin;
    for (int number = 0; number < flow.count; ++number) {
      const std::uint64_t id = (static_cast<std::uint64_t>(i - rows.begin) << 32U) + number;
      time = draw_time(flow, number, time, spacing, id);
      if (time >= end) break;
      if (time < 0.0) continue;
      const Option& option =
          options.size() == 1
              ? options[0]
              : *std::ranges::lower_bound(options.first(options.size() - 1), choice.uniform(0, id),
                                          {}, &Option::cumulative);
      departures.push_back({time, draw_speed_factor(types[option.type], factor, id), id, i,
                            option.route, option.type});
    }
  }
  if (!std::ranges::is_sorted(departures, {}, &Departure::time)) {
    std::ranges::stable_sort(departures, {}, &Departure::time);
  }
  return departures;
}

}  // namespace

std::size_t picked_demand(const Random& random, std::size_t count) {
  return count > 1 ? random.stream("demand").bits(0, 0)[0] % count : 0;
}

std::vector<Departure> draw_departures(const City& city, const Random& random, double scale) {
  return draw_demand(
      city,
      {city.flows, demand_of(city, random).flows, city.options, city.types,
       random.stream("spacing"), random.stream("option"), random.stream("speed factor")},
      scale);
}

std::vector<Departure> draw_walkers(const City& city, const Random& random, double scale) {
  return draw_demand(
      city,
      {city.walk_flows, demand_of(city, random).walk_flows, city.walk_options, city.walker_types,
       random.stream("walk spacing"), random.stream("walk option"), random.stream("walking speed")},
      scale);
}

}  // namespace simgrad::traffic
