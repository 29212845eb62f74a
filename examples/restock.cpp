// How many items should a shop restock each day? One model, run exactly and differentiated.
#include <cstdio>
#include <vector>

#include "simgrad/blocks.hpp"
#include "simgrad/draws.hpp"
#include "simgrad/random.hpp"
#include "simgrad/time_loop.hpp"

namespace {

constexpr int kDays = 365;

/// One day. The state is the stock and the cost so far; the parameter is the daily delivery.
template <class Mode>
auto day(Mode mode, simgrad::Stream orders) {
  return [=]<class Real>(std::span<const Real> delivery, std::vector<Real>& state, int t) {
    const double demand = simgrad::exponential(0.1, orders.uniform(t, 0));
    const Real left = state[0] + delivery[0] - demand;
    state[0] = simgrad::maximum(mode, left, 0.0, 10.0);
    state[1] += mode.branch(
        mode.greater(left, 0.0, 10.0), [&]() -> Real { return 0.1 * left; }, [] { return 20.0; });
  };
}

}  // namespace

int main() {  // NOLINT(bugprone-exception-escape): a failure should end an example loudly
  const std::vector<double> delivery = {8.0};
  const simgrad::Stream orders = simgrad::Random(1).stream("orders");

  simgrad::TapedStep exact(day(simgrad::Exact(), orders), delivery);
  std::vector<double> state = {0.0, 0.0};
  for (int t = 0; t < kDays; ++t) exact.forward(state, t);

  simgrad::TapedStep smooth(day(simgrad::Smooth(4.0), orders), delivery);
  const auto by_cost = [](const auto& /*last*/) { return decltype(smooth)::Adjoint{{0, 1}, {0}}; };
  const auto adjoint =
      simgrad::reverse_sweep(smooth, {0.0, 0.0}, kDays, simgrad::checkpoint_stride(kDays), by_cost);

  std::printf("cost %.0f, and %.0f for one more item a day\n", state[1], adjoint.parameters[0]);
}
