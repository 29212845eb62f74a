#include "traffic/city/route_choice.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

#include "traffic/city/street.hpp"

namespace simgrad::traffic {
namespace {

// Speeds are sampled every 5 s, in 12 periods of 3 samples.
constexpr double kSampleInterval = 5.0;
constexpr int kSamplesPerPeriod = 3;
constexpr int kPeriods = 12;
constexpr double kStandstill = 65536.0;

}  // namespace

Congestion::Congestion(const City& city) {
  if (!city.map.is_needed()) return;
  const std::size_t sections = city.edges.size() + city.connections.size();
  slowness_.resize(sections * (kPeriods + 1));
  sums_.resize(sections);
  stretch_.resize(sections, 1.0F);
}

void Congestion::observe(const Street& street) {
  const int stride = std::max(1, static_cast<int>(std::lround(kSampleInterval / street.dt)));
  if (sums_.empty() || street.step % stride != 0) return;
  const City& city = street.city;
  const int sample = street.step / stride;
  const int period = sample / kSamplesPerPeriod % (kPeriods + 1);
  std::uint32_t* const slowness = slowness_.data() + period * sums_.size();
  const auto leads_a_lane = [&](Slot slot) { return street.vehicle(slot).ahead == kNone; };
  street.state.for_each_picked(leads_a_lane, [&](Slot first) {
    const int lane = street.vehicle(first).lane;
    // Each vehicle of an edge has one vote on its speed, and so has each empty lane.
    const LaneLinks& links = city.links[lane];
    std::size_t votes = 0;
    for (int other = lane - links.index; other < lane - links.index + links.siblings; ++other) {
      votes += std::max<std::size_t>(street.state.order.on(other).size(), 1);
    }
    double lacking = 0.0;
    for (const Slot slot : street.state.order.on(lane)) {
      lacking += city.lanes[lane].speed - street.fleet.speed[slot];
    }
    const std::size_t section =
        links.connection == kNone ? city.lanes[lane].edge : city.edges.size() + links.connection;
    const double share =
        std::max(lacking, 0.0) / (city.lanes[lane].speed * static_cast<double>(votes));
    // A way through a junction may have two lanes, each with its own speed.
    const bool is_half =
        links.connection != kNone && city.connections[links.connection].second_via != kNone;
    slowness[section] += static_cast<std::uint32_t>(share * (is_half ? 0.5 : 1.0) * kStandstill);
  });
  if ((sample + 1) % kSamplesPerPeriod == 0) close_period(period, kSamplesPerPeriod * kPeriods);
}

void Congestion::close_period(int period, int samples) {
  constexpr float kSlowest = 1e-4F;
  const std::size_t sections = sums_.size();
  const std::uint32_t* const newest = slowness_.data() + period * sections;
  std::uint32_t* const oldest = slowness_.data() + (period + 1) % (kPeriods + 1) * sections;
  const auto per_sum = static_cast<float>(1.0 / (kStandstill * samples));
  for (std::size_t i = 0; i < sections; ++i) {
    sums_[i] += newest[i] - oldest[i];
    oldest[i] = 0;
    const auto sum = static_cast<float>(static_cast<std::int32_t>(sums_[i]));
    stretch_[i] = 1.0F / (1.0F + kSlowest - sum * per_sum);
  }
}

Router::Router(const City& city) : city_(city) {
  if (!city.map.is_needed()) return;
  visits_.resize(city.edges.size());
  for (int edge = 0; edge < std::ssize(city.edges); ++edge) {
    roads_.push_back({static_cast<float>(free_time(city, edge)),
                      static_cast<float>(city.lanes[city.edges[edge].lanes.begin].length)});
  }
}

std::shared_ptr<const Courses> Router::find_detour(const Congestion& congestion, const Route& route,
                                                   const VehicleType& type) {
  const auto pace = static_cast<float>(1.0 / std::min(type.max_speed, type.desired_max_speed));
  const auto time_of = [&](const Turn& turn) {
    if ((turn.classes & route.vehicle_class) == 0) return std::numeric_limits<float>::infinity();
    const int way = static_cast<int>(roads_.size()) + turn.connection;
    return std::max(turn.inside * congestion.stretch(way), turn.inside + turn.penalty) +
           std::max(roads_[turn.to].time * congestion.stretch(turn.to),
                    roads_[turn.to].length * pace);
  };

  const std::span usual = city_.edges_of(route);
  float to_beat = -0.01F;
  for (std::size_t i = 1; i < usual.size(); ++i) {
    float best = std::numeric_limits<float>::infinity();
    for (const Turn& turn : city_.map.turns_from(usual[i - 1])) {
      if (turn.to == usual[i]) best = std::min(best, time_of(turn));
    }
    to_beat += best;
  }

  const std::span bound = city_.map.times_to(usual.back());
  visits_[usual.front()] = {0.0F, kNone, ++search_};
  open_.assign(1, {bound[usual.front()], usual.front()});
  while (!open_.empty() && open_.front().second != usual.back()) {
    std::ranges::pop_heap(open_, std::greater<>());
    const auto [estimate, edge] = open_.back();
    open_.pop_back();
    if (estimate > visits_[edge].time + bound[edge]) continue;
    for (const Turn& turn : city_.map.turns_from(edge)) {
      const float time = visits_[edge].time + time_of(turn);
      Visit& visit = visits_[turn.to];
      if (time + bound[turn.to] >= to_beat || (visit.search == search_ && visit.time <= time))
        continue;
      visit = {time, edge, search_};
      open_.emplace_back(time + bound[turn.to], turn.to);
      std::ranges::push_heap(open_, std::greater<>());
    }
  }
  if (open_.empty()) return nullptr;

  found_.clear();
  for (int edge = usual.back(); edge != kNone; edge = visits_[edge].from) found_.push_back(edge);
  std::ranges::reverse(found_);
  if (std::ranges::equal(found_, usual)) return nullptr;
  return std::make_shared<Courses>(plan_courses(city_, found_, {}, route.vehicle_class));
}

}  // namespace simgrad::traffic
