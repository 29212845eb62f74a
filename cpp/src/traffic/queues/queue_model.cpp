#include "traffic/queues/queue_model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "simgrad/tape.hpp"
#include "traffic/queues/queue_run.hpp"

namespace simgrad::traffic {
namespace {

/// Marks the lanes of edges that end at a bottleneck, or a short way before one.
std::vector<char> find_queues(const ChosenRoutes& routes) {
  constexpr double kQueueReach = 120.0;
  constexpr double kBusyLoad = 0.3;
  const City& city = routes.city();
  std::vector<double> to_bottleneck(city.edges.size(), kFar);  // from an edge's end
  for (bool changed = true; std::exchange(changed, false);) {
    for (int i = 0; i < std::ssize(city.connections); ++i) {
      const Connection& connection = city.connections[i];
      if (routes.volumes()[i] == 0.0) continue;
      const double rate = unsignalled_rate(city, routes.volumes(), i);
      const bool is_busy =
          rate < 1.0 && routes.volumes()[i] * kSaturationHeadway / rate > kBusyLoad;
      const Lane& next = city.lanes[connection.to];
      const double distance =
          connection.program != kNone || is_busy ? 0.0 : next.length + to_bottleneck[next.edge];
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

/// The mean delay, and the mean of each delay times the time at which it was suffered.
template <class Real>
struct Delays {
  Real mean = 0.0;
  Real moment = 0.0;
};

template <class Real>
Delays<Real> simulate(const QueueModel& model, const SignalClock& clock,
                      const Replication& replication, std::span<const Real> plan) {
  const Service<Real> service(model.routes().city(), plan, clock, model.routes().volumes());
  QueueRun<Real> run(model, service, replication);
  const double share = 1.0 / static_cast<double>(std::max<std::size_t>(run.vehicles(), 1));
  Delays<Real> delays;
  run.run([&](const Real& delay, double time) {
    delays.mean += share * delay;
    delays.moment += share * time * delay;
  });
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
}

void QueueModel::run(const Replication& replication, std::span<double> outputs) const {
  const SignalClock clock(routes_->city(), routes_->city().parameters(replication.x).timing);
  outputs[0] = simulate(*this, clock, replication, replication.x).mean;
}

void QueueModel::vjp(const Replication& replication, std::span<const double> cotangent,
                     std::span<double> outputs, std::span<double> gradient) const {
  const SignalClock clock(routes_->city(), routes_->city().parameters(replication.x).timing);
  adept::Stack stack(false);
  const TapeScope scope(stack);
  const std::vector<Active> plan = make_active(replication.x);
  stack.new_recording();
  const Delays<Active> delays = simulate<Active>(*this, clock, replication, plan);
  outputs[0] = delays.mean.value();
  delays.mean.set_gradient(cotangent[0]);
  stack.compute_adjoint();
  for (std::size_t i = 0; i < plan.size(); ++i) gradient[i] = plan[i].get_gradient();
  if (!settings_.drift_free) return;

  // A second more of cycle shifts the signal by time / cycle seconds, as an offset would.
  stack.clear_gradients();
  delays.moment.set_gradient(cotangent[0]);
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
