#include "traffic/queues/queue_model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "simgrad/tape.hpp"
#include "traffic/queues/queue_run.hpp"

namespace simgrad::traffic {
namespace {

/// Returns whether a connection without a signal holds up the traffic of any demand.
bool is_busy(const ChosenRoutes& routes, int connection) {
  constexpr double kBusyLoad = 0.3;
  for (std::size_t demand = 0; demand < demand_count(routes.city()); ++demand) {
    const std::vector<double>& volumes = routes.volumes_of(demand);
    const double rate = unsignalled_rate(routes.city(), volumes, connection);
    if (rate < 1.0 && volumes[connection] * kSaturationHeadway / rate > kBusyLoad) return true;
  }
  return false;
}

/// Marks the lanes of edges that end at a bottleneck, or a short way before one.
std::vector<char> find_queues(const ChosenRoutes& routes) {
  constexpr double kQueueReach = 120.0;
  const City& city = routes.city();
  std::vector<double> to_bottleneck(city.edges.size(), kFar);  // from an edge's end
  for (bool changed = true; std::exchange(changed, false);) {
    for (int i = 0; i < std::ssize(city.connections); ++i) {
      const Connection& connection = city.connections[i];
      if (routes.volumes()[i] == 0.0) continue;
      const Lane& next = city.lanes[connection.to];
      const double distance = connection.program != kNone || is_busy(routes, i)
                                  ? 0.0
                                  : next.length + to_bottleneck[next.edge];
      double& known = to_bottleneck[city.lanes[connection.from].edge];
      if (distance < std::min(known, kQueueReach)) {
        known = distance;
        changed = true;
      }
    }
  }
  std::vector<char> queues_on(city.lanes.size());
  for (int edge = 0; edge < std::ssize(city.edges); ++edge) {
    const Range lanes = city.edges[edge].lanes;
    std::fill_n(queues_on.begin() + lanes.begin, lanes.size(), to_bottleneck[edge] < kFar ? 1 : 0);
  }
  return queues_on;
}

/// Sums the outputs. On a tape it also sums them by their cotangent, which gives the `objective`,
/// and the same with each delay times the time at which it was suffered, which is the `moment`.
template <class Real>
class Delays {
 public:
  Delays(const City& city, std::span<const Departure> departures, std::span<double> outputs,
         std::span<const double> cotangent)
      : city_(city), outputs_(outputs), cotangent_(cotangent) {
    std::ranges::fill(outputs, 0.0);
    for (const Departure& departure : departures) total_ += city.routes[departure.route].weight;
  }

  template <class Delay>
  void arrive(const Departure& vehicle, const Delay& delay, double time) {
    add(0, vehicle, delay, time);
  }

  template <class Delay>
  void wait(const Departure& vehicle, int edge, const Delay& delay, double time) {
    add(1 + edge, vehicle, delay, time);
  }

  [[nodiscard]] const Real& objective() const { return objective_; }
  [[nodiscard]] const Real& moment() const { return moment_; }

 private:
  template <class Delay>
  void add(int output, const Departure& vehicle, const Delay& delay, double time) {
    const double share = city_.routes[vehicle.route].weight / total_;
    outputs_[output] += share * value_of(delay);
    if (cotangent_.empty() || cotangent_[output] == 0.0) return;
    objective_ += share * cotangent_[output] * delay;
    moment_ += share * cotangent_[output] * time * delay;
  }

  const City& city_;
  std::span<double> outputs_;
  std::span<const double> cotangent_;
  double total_ = 0.0;
  Real objective_ = 0.0;
  Real moment_ = 0.0;
};

template <class Real>
Delays<Real> simulate(const QueueModel& model, const SignalClock& clock,
                      const Replication& replication, std::span<const Real> plan,
                      std::span<double> outputs, std::span<const double> cotangent = {}) {
  const City& city = model.routes().city();
  const std::vector<Departure> all = draw_departures(city, replication.random);
  const auto cut = [&](int part) {
    return all.begin() + std::ssize(all) * part / model.settings().parts;
  };
  std::vector<Departure> departures(cut(model.settings().part), cut(model.settings().part + 1));
  const std::size_t demand = picked_demand(replication.random, demand_count(city));
  const Service<Real> service(city, plan, clock, model.routes().volumes_of(demand));
  Delays<Real> delays(city, departures, outputs, cotangent);
  QueueRun(model, service, replication, std::move(departures), delays).run();
  return delays;
}

}  // namespace

QueueModel::QueueModel(std::shared_ptr<const ChosenRoutes> routes, const QueueSettings& settings)
    : routes_(std::move(routes)), settings_(settings), queues_on_(find_queues(*routes_)) {
  routes_->city().require_timing_alone();
  constexpr double kLongest = 600.0;
  if (!(settings.window > 0.0 && settings.window <= kLongest && settings.jitter >= 0.0 &&
        settings.jitter <= kLongest && settings.storage >= 1.0)) {
    throw std::invalid_argument(
        "window and jitter must be from 0 to 600 seconds, and storage at least 1");
  }
  if (settings.part < 0 || settings.part >= settings.parts) {
    throw std::invalid_argument("part must be from 0 to below parts");
  }
  const std::size_t edges = routes_->city().edges.size();
  if (settings_.headways.empty()) settings_.headways.assign(edges, 1.0);
  const auto is_fair = [](double factor) { return factor >= 0.1 && factor <= 10.0; };
  if (settings_.headways.size() != edges || !std::ranges::all_of(settings_.headways, is_fair)) {
    throw std::invalid_argument("headways must have a factor from 0.1 to 10 for each edge");
  }
}

void QueueModel::run(const Replication& replication, std::span<double> outputs) const {
  const SignalClock clock(routes_->city(), routes_->city().parameters(replication.x).timing);
  simulate(*this, clock, replication, replication.x, outputs);
}

void QueueModel::vjp(const Replication& replication, std::span<const double> cotangent,
                     std::span<double> outputs, std::span<double> gradient) const {
  const SignalClock clock(routes_->city(), routes_->city().parameters(replication.x).timing);
  // A new tape for each run would spend a sixth of the time on page faults.
  thread_local adept::Stack stack(false);
  const TapeScope scope(stack);
  const std::vector<Active> plan = make_active(replication.x);
  stack.new_recording();
  const Delays<Active> delays =
      simulate<Active>(*this, clock, replication, plan, outputs, cotangent);
  delays.objective().set_gradient(1.0);
  stack.compute_adjoint();
  for (std::size_t i = 0; i < plan.size(); ++i) gradient[i] = plan[i].get_gradient();
  if (!settings_.drift_free) return;

  // A second more of cycle shifts the signal by time / cycle seconds, as an offset would.
  stack.clear_gradients();
  delays.moment().set_gradient(1.0);
  stack.compute_adjoint();
  for (int program = 0; program < routes_->city().signals; ++program) {
    const int offset = routes_->city().program_places[program].timing;
    const double drift = plan[offset].get_gradient() / clock.cycle(program);
    for (int phase = 0; phase < routes_->city().programs[program].phases; ++phase) {
      gradient[offset + 1 + phase] -= drift;
    }
  }
}

}  // namespace simgrad::traffic
