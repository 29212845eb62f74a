#include <doctest/doctest.h>

#include <algorithm>

#include "simgrad/random.hpp"
#include "traffic/following.hpp"
#include "traffic/lane_order.hpp"

namespace simgrad::traffic {
namespace {

double distance_by_steps(double speed, double decel, double dt) {
  double distance = 0.0;
  while ((speed -= decel * dt) > 0.0) distance += speed * dt;
  return distance;
}

}  // namespace

TEST_CASE("the safe speed uses up exactly the room that there is") {
  const Stream stream = Random(2).stream("cases");
  for (int i = 0; i < 500; ++i) {
    const double room = 0.01 + 200.0 * stream.uniform(i, 0);
    const double decel = 1.0 + 5.0 * stream.uniform(i, 1);
    const double headway = 0.1 + 2.0 * stream.uniform(i, 2);
    const double dt = 0.1 + 0.9 * stream.uniform(i, 3);
    const double speed = safe_speed(room, decel, headway, dt);
    CHECK(braking_distance(speed, decel, dt) ==
          doctest::Approx(distance_by_steps(speed, decel, dt)));
    CHECK(speed * headway + distance_by_steps(speed, decel, dt) ==
          doctest::Approx(room - kKraussMargin));
  }
}

TEST_CASE("IDM holds its speed at the closed-form equilibrium gap") {
  const Driver driver{30.0, kFar, 0.73, 1.67, 1.5, 2.0, 0.45, 0.0, 0.0};
  const double gap = (2.0 + 20.0 * 1.5) / std::sqrt(1.0 - std::pow(20.0 / 30.0, 4));
  CHECK(idm_speed(driver, 20.0, gap - driver.min_gap, 20.0, 1.0, 4) == doctest::Approx(20.0));
}

TEST_CASE("lanes stay sorted, and keep their own vehicles, as they grow and shrink") {
  constexpr int kLanes = 3;
  const Stream stream = Random(5).stream("moves");
  const auto place = [&](Slot slot) { return stream.uniform(0, slot); };
  LaneOrder order(kLanes);
  std::vector<std::vector<Slot>> expected(kLanes);
  for (Slot slot = 0; slot < 300; ++slot) {
    const auto lane = static_cast<int>(kLanes * stream.uniform(1, slot));
    order.insert(lane, order.rank(lane, place(slot), place), slot);
    expected[lane].push_back(slot);
    if (slot % 3 != 0) continue;
    order.remove(lane, expected[lane].front());
    expected[lane].erase(expected[lane].begin());
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    std::ranges::sort(expected[lane], std::greater<>(), place);
    CHECK(std::ranges::equal(order.on(lane), expected[lane]));
  }
}

}  // namespace simgrad::traffic
