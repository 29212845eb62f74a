#include <cmath>
#include <set>

#include "simgrad/draws.hpp"
#include "simgrad/random.hpp"
#include "support.hpp"

namespace simgrad::testing {
namespace {

using doctest::Approx;

/// The mean over all uniform numbers, by the midpoint rule.
template <class Mode, class Real>
Real mean_bernoulli(const Mode& mode, const Real& p) {
  constexpr int kPoints = 20'000;
  Real sum = 0.0;
  for (int i = 0; i < kPoints; ++i) sum += bernoulli(mode, p, (i + 0.5) / kPoints);
  return sum / kPoints;
}

}  // namespace

TEST_CASE("Philox gives the known answers of its authors") {
  CHECK(philox(0, 0, 0) == RandomBits{0x6627e8d5, 0xe169c58d, 0xbc57ac4c, 0x9b00dbd8});
  CHECK(philox(~0ULL, ~0ULL, ~0ULL) == RandomBits{0x408f276d, 0x41c83b0e, 0xa20bc7c6, 0x6d5451fd});
  CHECK(philox(0x299f31d0a4093822, 0x85a308d3243f6a88, 0x0370734413198a2e) ==
        RandomBits{0xd16cfe09, 0x94fdcceb, 0x5001e420, 0x24126ea1});
}

TEST_CASE("every part of a number's address changes it") {
  const std::set<double> drawn = {Random(1, 2, 3).stream("a").uniform(4, 5),
                                  Random(2, 2, 3).stream("a").uniform(4, 5),
                                  Random(1, 3, 3).stream("a").uniform(4, 5),
                                  Random(1, 2, 4).stream("a").uniform(4, 5),
                                  Random(1, 2, 3).stream("b").uniform(4, 5),
                                  Random(1, 2, 3).stream("a").uniform(5, 5),
                                  Random(1, 2, 3).clone(0).stream("a").uniform(4, 5),
                                  Random(1, 2, 3).stream("a").uniform(4, 4)};
  CHECK(drawn.size() == 8);
}

TEST_CASE("draws have their distribution's mean and variance") {
  constexpr int kCount = 100'000;
  const Stream stream = Random(7).stream("moments");
  const auto check = [&](const auto& draw, double mean, double variance) {
    double sum = 0.0;
    double squares = 0.0;
    for (int i = 0; i < kCount; ++i) {
      sum += draw(i);
      squares += std::pow(draw(i) - mean, 2);
    }
    CHECK(std::abs(sum / kCount - mean) < 4.0 * std::sqrt(variance / kCount));
    CHECK(squares / kCount / variance == Approx(1.0).epsilon(0.02));
  };
  check([&](int i) { return stream.uniform(0, i); }, 0.5, 1.0 / 12.0);
  check([&](int i) { return stream.normal(i, 0); }, 0.0, 1.0);
  check([&](int i) { return exponential(4.0, stream.uniform(1, i)); }, 0.25, 1.0 / 16.0);
  check([&](int i) { return bernoulli(Exact(), 0.3, stream.uniform(2, i)); }, 0.3, 0.21);
}

TEST_CASE("a smoothed Bernoulli draw keeps its mean, and that mean's derivative of 1") {
  for (const double slope : {2.0, 32.0, 500.0}) {
    for (const double p : {0.0, 0.001, 0.3, 0.999, 1.0}) {
      CHECK(mean_bernoulli(Smooth(slope), p) == Approx(p).scale(1e-3).epsilon(1e-4));
      const auto smooth = [&](auto x) { return mean_bernoulli(Smooth(slope), x[0]); };
      const auto through = [&](auto x) { return mean_bernoulli(StraightThrough(slope), x[0]); };
      CHECK(gradient_by_tape({p}, smooth)[0] == Approx(1.0).epsilon(1e-4));
      CHECK(gradient_by_tape({p}, through)[0] == Approx(1.0).epsilon(1e-4));
    }
  }
}

TEST_CASE("a steep Bernoulli draw of an impossible event is 0, not NaN") {
  CHECK(bernoulli(Smooth(1e6), 0.0, 0.5) == 0.0);
  CHECK(bernoulli(Smooth(1e6), 1.0, 0.5) == 1.0);
}

TEST_CASE("the gradients of single draws match differences") {
  check_gradient({0.3, 2.0}, [](auto x) -> RealOf<decltype(x[0])> {
    return bernoulli(Smooth(8.0), x[0], 0.4) * exponential(x[1], 0.6);
  });
}

TEST_CASE("an exact draw refuses to give a silent zero gradient") {
  CHECK_THROWS_AS(gradient_by_tape({0.5}, [](auto x) { return bernoulli(Exact(), x[0], 0.2); }),
                  std::logic_error);
}

}  // namespace simgrad::testing
