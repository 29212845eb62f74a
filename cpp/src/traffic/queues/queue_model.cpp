#include "traffic/queues/queue_model.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "simgrad/tape.hpp"
#include "traffic/queues/queue_run.hpp"

namespace simgrad::traffic {
namespace {

/// Spreads each route's vehicles evenly over the lanes that it may use.
std::vector<double> expected_volumes(const City& city) {
  const std::vector<Departure> departures = draw_departures(city, Random());
  std::vector<double> volumes(city.connections.size());
  std::vector<double> by_route(city.routes.size());
  constexpr double kShortestPeriod = 60.0;
  for (const Departure& departure : departures) {
    by_route[departure.route] +=
        1.0 / std::max(departures.back().time - departures.front().time, kShortestPeriod);
  }
  // A route that this draw missed may come up in another.
  constexpr double kTrace = 1e-9;
  for (std::size_t route = 0; route < by_route.size(); ++route) {
    const std::size_t end =
        route + 1 < by_route.size() ? city.first_course[route + 1] : city.courses.size();
    for (std::size_t first = city.first_course[route]; first < end;) {
      const std::span beside(&city.courses[first], city.links[city.courses[first].lane].siblings);
      const auto usable = static_cast<double>(std::ranges::count_if(beside, is_usable));
      for (const Course& course : beside) {
        if (is_usable(course) && course.end == Course::End::kConnection) {
          volumes[course.exit] += by_route[route] / usable + kTrace;
        }
      }
      first += beside.size();
    }
  }
  return volumes;
}

/// The mean delay, and the mean of each delay times the time at which it was suffered.
template <class Real>
struct Delays {
  Real mean = 0.0;
  Real moment = 0.0;
};

template <class Real>
Delays<Real> simulate(const City& city, const QueueSettings& settings,
                      std::span<const double> volumes, const SignalClock& clock,
                      const Replication& replication, std::span<const Real> plan) {
  const Service<Real> service(city, plan, clock, volumes);
  QueueRun<Real> run(city, service, settings, replication);
  const double share = 1.0 / static_cast<double>(std::max<std::size_t>(run.vehicles(), 1));
  Delays<Real> delays;
  run.run([&](const Real& delay, double time) {
    delays.mean += share * delay;
    delays.moment += share * time * delay;
  });
  return delays;
}

}  // namespace

QueueModel::QueueModel(std::shared_ptr<const City> city, const QueueSettings& settings)
    : city_(std::move(city)), settings_(settings), volumes_(expected_volumes(*city_)) {
  constexpr double kLongest = 600.0;
  if (!(settings.window > 0.0 && settings.window <= kLongest && settings.jitter >= 0.0 &&
        settings.jitter <= kLongest)) {
    throw std::invalid_argument("window and jitter must be from 0 to 600 seconds");
  }
}

void QueueModel::run(const Replication& replication, std::span<double> outputs) const {
  const SignalClock clock(*city_, replication.x);
  outputs[0] = simulate(*city_, settings_, volumes_, clock, replication, replication.x).mean;
}

void QueueModel::vjp(const Replication& replication, std::span<const double> cotangent,
                     std::span<double> outputs, std::span<double> gradient) const {
  const SignalClock clock(*city_, replication.x);
  adept::Stack stack(false);
  const TapeScope scope(stack);
  const std::vector<Active> plan = make_active(replication.x);
  stack.new_recording();
  const Delays<Active> delays =
      simulate<Active>(*city_, settings_, volumes_, clock, replication, plan);
  outputs[0] = delays.mean.value();
  delays.mean.set_gradient(cotangent[0]);
  stack.compute_adjoint();
  for (std::size_t i = 0; i < plan.size(); ++i) gradient[i] = plan[i].get_gradient();
  if (!settings_.drift_free) return;

  // A second more of cycle shifts the signal by time / cycle seconds, as an offset would.
  stack.clear_gradients();
  delays.moment.set_gradient(cotangent[0]);
  stack.compute_adjoint();
  for (int program = 0; program < std::ssize(city_->programs); ++program) {
    const int offset = city_->program_places[program].parameter;
    const double drift = plan[offset].get_gradient() / clock.cycle(program);
    for (int phase = 0; phase < city_->programs[program].phases; ++phase) {
      gradient[offset + 1 + phase] -= drift;
    }
  }
}

}  // namespace simgrad::traffic
