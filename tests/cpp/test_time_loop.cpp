#include <algorithm>
#include <memory>

#include "simgrad/draws.hpp"
#include "simgrad/random.hpp"
#include "simgrad/time_loop.hpp"
#include "support.hpp"

namespace simgrad::testing {
namespace {

/// Two stocks that feed each other, with a random shock.
const auto kStocks = [](auto rates, auto& stocks, int t) {
  using Real = std::decay_t<decltype(stocks[0])>;
  const Real shock = bernoulli(Smooth(6.0), rates[1], Random(3).stream("shock").uniform(t, 0));
  const Real flow = rates[0] * stocks[0] * (1.0 - stocks[1]);
  stocks[0] += 0.1 * shock - flow;
  stocks[1] += flow - 0.2 * stocks[1];
};

template <class Real>
Real run_whole(std::span<const Real> x, int steps) {
  std::vector<Real> stocks = {x[2], x[3]};
  for (int t = 0; t < steps; ++t) kStocks(x.first(2), stocks, t);
  return stocks[0] + 2.0 * stocks[1];
}

std::vector<double> gradient_by_sweep(const std::vector<double>& x, int steps, int stride) {
  TapedStep step(kStocks, std::span(x).first(2));
  auto adjoint = reverse_sweep(step, {x[2], x[3]}, steps, stride, [](const auto& /*last*/) {
    return decltype(step)::Adjoint{{1.0, 2.0}, {0.0, 0.0}};
  });
  adjoint.parameters.insert(adjoint.parameters.end(), adjoint.state.begin(), adjoint.state.end());
  return adjoint.parameters;
}

/// Counts the states and records that are alive, and the steps that are taken.
struct CountingStep {
  using State = std::shared_ptr<int>;
  using Record = State;
  using Adjoint = int;

  void forward(State& state, int /*t*/) {
    ++taken;
    most_alive = std::max(most_alive, state.use_count());
  }
  void forward(State& state, int t, Record& record) {
    record = state;
    forward(state, t);
  }
  static void vjp(const Record& /*record*/, int t, Adjoint& expected) { CHECK(t == --expected); }

  int taken = 0;
  long most_alive = 0;
};

}  // namespace

TEST_CASE("the checkpointed sweep equals the whole run on one tape, at any stride") {
  const std::vector<double> x = {0.3, 0.4, 0.9, 0.1};
  for (const int steps : {0, 1, 12, 25}) {
    const auto whole = [&](auto v) { return run_whole(v, steps); };
    check_gradient(x, whole);
    for (const int stride : {1, 4, 5, 100}) {
      check_close(gradient_by_sweep(x, steps, stride), gradient_by_tape(x, whole), 1e-13);
    }
  }
}

TEST_CASE("memory grows with the square root of the steps, for two forward runs") {
  constexpr int kSteps = 10'000;
  CountingStep step;
  CHECK(reverse_sweep(step, std::make_shared<int>(), kSteps, checkpoint_stride(kSteps),
                      [&](const auto& /*last*/) { return kSteps; }) == 0);
  CHECK(step.most_alive <= 202);
  CHECK(step.taken <= 2 * kSteps);
}

TEST_CASE("a finished run joins an outer tape as one row of derivatives") {
  const auto inputs_of = [](const auto& y) {
    return std::vector{y, RealOf<decltype(y)>(y * y), RealOf<decltype(y)>(0.9),
                       RealOf<decltype(y)>(0.1)};
  };
  const auto joined = [&](std::span<const Active> y) -> Active {
    const std::vector<Active> inputs = inputs_of(y[0]);
    std::vector<double> values(inputs.size());
    std::ranges::transform(inputs, values.begin(), [](const Active& x) { return x.value(); });
    return y[0] * with_gradient<Active>(run_whole<double>(values, 20),
                                        gradient_by_sweep(values, 20, 4), inputs);
  };
  const auto plain = [&](std::span<const double> y) {
    return y[0] * run_whole<double>(inputs_of(y[0]), 20);
  };
  check_close(gradient_by_tape({0.5}, joined), gradient_by_differences({0.5}, plain), 1e-6);
}

}  // namespace simgrad::testing
