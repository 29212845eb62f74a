#include <doctest/doctest.h>

#include <algorithm>
#include <stdexcept>

#include "simgrad/threads.hpp"

namespace simgrad::testing {

TEST_CASE("each job runs once, on any number of threads") {
  for (const int threads : {1, 2, 7}) {
    std::vector<int> runs(100);
    Interrupt interrupt;
    parallel_for(runs.size(), threads, interrupt, [&](std::size_t i) { ++runs[i]; });
    CHECK(std::ranges::count(runs, 1) == 100);
  }
}

TEST_CASE("a job's error stops the others, and reaches the caller") {
  Interrupt interrupt;
  const auto job = [&](std::size_t i) {
    if (i == 1) throw std::range_error("job 1");
    while (true) interrupt.check();
  };
  CHECK_THROWS_AS(parallel_for(2, 2, interrupt, job), std::range_error);
}

TEST_CASE("a stop is noticed while only other threads still work") {
  const std::thread::id caller = std::this_thread::get_id();
  std::atomic<bool> worker_started = false;
  Interrupt interrupt([&] { return worker_started.load(); });
  const auto job = [&](std::size_t /*i*/) {
    while (std::this_thread::get_id() == caller && !worker_started) std::this_thread::yield();
    while (std::this_thread::get_id() != caller) {
      worker_started = true;
      interrupt.check();
    }
  };
  CHECK_THROWS_AS(parallel_for(2, 2, interrupt, job), Interrupted);
}

TEST_CASE("a team runs every round on every member") {
  Team team(3);
  std::vector<int> rounds(3);
  for (int round = 0; round < 500; ++round) team.run([&](int member) { ++rounds[member]; });
  CHECK(rounds == std::vector{500, 500, 500});
}

}  // namespace simgrad::testing
