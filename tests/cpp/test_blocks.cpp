#include <cmath>
#include <limits>

#include "simgrad/blocks.hpp"
#include "simgrad/random.hpp"
#include "support.hpp"

namespace simgrad::testing {
namespace {

using doctest::Approx;

template <class Mode, class Real>
Real fare(const Mode& mode, const Real& age) {
  return mode.branch(mode.greater(age, 18.0), [] { return 3.0; }, [] { return 1.5; });
}

/// One of each block, on four inputs.
template <class Mode, class Real>
Real all_blocks(const Mode& mode, std::span<const Real> x) {
  Timer<Real> timer{x[0]};
  timer.tick(0.4);
  timer.restart(mode, timer.expired(mode), x[1]);
  const std::vector<Real> targets = {x[3], x[2], x[1], x[0]};
  const Real nearest = minimum(mode, x[0], maximum(mode, x[1], x[2], 2.0));
  const Real looped = masked_loop(mode, 3.0 * x[2], 4, x[3],
                                  [&](int i, const Real& sum) -> Real { return sum + x[i] * sum; });
  return timer.remaining + looped + periodic_step(mode, x[0], 1.0 + x[1]) +
         threshold(mode, x[2], x[3], 0.5) +
         select_by_attribute<Mode, Real>(mode, x, targets, nearest, 0.3);
}

}  // namespace

TEST_CASE("arithmetic with whole numbers has the right derivatives") {
  check_gradient({1.5, 0.7}, [](auto x) -> RealOf<decltype(x[0])> {
    RealOf<decltype(x[0])> mean = x[0] + x[1];
    mean /= x.size();
    return mean + x[0] / 4 + (x[0] * x[1]) / 3U + 2 / x[1] + pow(x[0], 3) + pow(2, x[1]) + 5 * x[0];
  });
}

TEST_CASE("a branch is taken, weighted, or taken with a weighted derivative") {
  const auto slope_of = [](const auto& mode) {
    return gradient_by_tape({18.5}, [&](auto x) { return fare(mode, x[0]); })[0];
  };
  const double weight = 1.0 / (1.0 + std::exp(-2.0 * 0.5));
  CHECK(fare(Exact(), 18.5) == 3.0);
  CHECK(fare(Exact(), 18.0) == 1.5);
  CHECK(fare(Smooth(2.0), 18.5) == Approx(1.5 + 1.5 * weight));
  CHECK(fare(StraightThrough(2.0), 18.5) == 3.0);
  CHECK(slope_of(Exact()) == 0.0);
  CHECK(slope_of(Smooth(2.0)) == Approx(1.5 * 2.0 * weight * (1.0 - weight)));
  CHECK(slope_of(StraightThrough(2.0)) == Approx(slope_of(Smooth(2.0))));
}

TEST_CASE("a comparison in metres and one in kilometres agree when each has its scale") {
  CHECK(Smooth(4.0).greater(300.0, 250.0, 100.0) == Approx(Smooth(4.0).greater(0.3, 0.25, 0.1)));
}

TEST_CASE("a side that weighs under the threshold is not run") {
  const auto runs_light_side = [](const Smooth& mode) {
    bool ran = false;
    gradient_by_tape({1.0}, [&](auto x) {
      return mode.branch(
          mode.greater(x[0], 0.0), [&]() -> Active { return x[0]; },
          [&] {
            ran = true;
            return 0.0;
          });
    });
    return ran;
  };
  CHECK(runs_light_side(Smooth(3.0, 0.04)));  // It weighs 0.047.
  CHECK_FALSE(runs_light_side(Smooth(3.0, 0.05)));
}

TEST_CASE("far from a decision, weights and derivatives stay finite") {
  for (const double x : {-1e300, 1e300}) {
    CHECK(Smooth(1e3).greater(x, 0.0) == (x > 0.0 ? 1.0 : 0.0));
    CHECK(maximum(Smooth(1e3), x, 0.0) == std::max(x, 0.0));
    CHECK(gradient_by_tape({x}, [](auto v) { return Smooth(1e3).greater(v[0], 0.0); })[0] == 0.0);
  }
}

TEST_CASE("a mode refuses a slope or a threshold that means nothing") {
  CHECK_THROWS_AS(Smooth(0.0), std::invalid_argument);
  CHECK_THROWS_AS(Smooth(1.0, 0.6), std::invalid_argument);
  CHECK_THROWS_AS(StraightThrough{std::numeric_limits<double>::quiet_NaN()}, std::invalid_argument);
}

TEST_CASE("exact blocks are their plain counterparts") {
  const Exact mode;
  CHECK(threshold(mode, 2.0, 2.0) == 1.0);
  CHECK(minimum(mode, 2.0, -1.0) == -1.0);
  CHECK(maximum(mode, 2.0, -1.0) == 2.0);
  CHECK(masked_loop(mode, 3.0, 10, 1.0, [](int /*i*/, double x) { return 2.0 * x; }) == 8.0);
  CHECK(periodic_step(mode, 4.0, 5.0) == 1.0);
  CHECK(periodic_step(mode, 6.0, 5.0) == 0.0);
  CHECK(periodic_step(mode, 11.0, 5.0) == 1.0);
  const std::vector<double> places = {10.0, 30.0, 20.0};
  const std::vector<double> speeds = {1.0, 3.0, 2.0};
  CHECK(select_by_attribute<Exact, double>(mode, places, speeds, 20.1, 0.5) == 2.0);

  Timer<double> timer{2.0};
  timer.tick(1.0);
  CHECK(timer.expired(mode) == 0.0);
  timer.tick(1.0);
  timer.restart(mode, timer.expired(mode), 7.0);
  CHECK(timer.remaining == 7.0);
}

TEST_CASE("a folded smooth maximum is the log-sum-exp") {
  const Smooth mode(2.0);
  CHECK(maximum(mode, maximum(mode, 0.1, 0.7), 0.4) ==
        Approx(std::log(std::exp(0.2) + std::exp(1.4) + std::exp(0.8)) / 2.0));
}

TEST_CASE("a straight-through maximum is exact, with the smooth one's derivative") {
  CHECK(maximum(StraightThrough(2.0), 0.1, 0.7) == 0.7);
  check_close(
      gradient_by_tape({0.1, 0.7},
                       [](auto x) { return maximum(StraightThrough(2.0), x[0], x[1]); }),
      gradient_by_differences({0.1, 0.7}, [](auto x) { return maximum(Smooth(2.0), x[0], x[1]); }),
      1e-6);
}

TEST_CASE("at random points, the blocks' gradients are right and a steep slope is exact") {
  const Stream stream = Random(1).stream("points");
  for (int trial = 0; trial < 50; ++trial) {
    const std::vector<double> x = {stream.uniform(trial, 0), stream.uniform(trial, 1),
                                   stream.uniform(trial, 2), stream.uniform(trial, 3)};
    check_gradient(x, [](auto v) { return all_blocks(Smooth(3.0), v); });
    check_gradient(x, [](auto v) { return all_blocks(Exact(), v); });
    const double exact = all_blocks<Exact, double>(Exact(), x);
    CHECK(all_blocks<Smooth, double>(Smooth(1e7), x) == Approx(exact));
    CHECK(all_blocks<StraightThrough, double>(StraightThrough(3.0), x) == Approx(exact));
  }
}

}  // namespace simgrad::testing
