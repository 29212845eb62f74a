// Threads for replications side by side, and for the agents of one large run.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <functional>
#include <thread>
#include <vector>

namespace simgrad {

/// Thrown by `Interrupt::check` to unwind a run that is no longer wanted.
class Interrupted : public std::exception {
 public:
  [[nodiscard]] const char* what() const noexcept override { return "the run was interrupted"; }
};

/// Lets a long run be stopped. Runs call `check` every few steps, from any thread. On the thread
/// that made the `Interrupt`, that also asks `wants_to_stop`, a few times a second.
class Interrupt {
 public:
  explicit Interrupt(std::function<bool()> wants_to_stop = {});

  void request() { requested_.store(true, std::memory_order_relaxed); }
  [[nodiscard]] bool poll();
  void check() {
    if (poll()) throw Interrupted();
  }

 private:
  std::function<bool()> wants_to_stop_;
  std::thread::id owner_;
  std::chrono::steady_clock::time_point next_poll_;
  std::atomic<bool> requested_ = false;
};

/// Calls `job(i)` for each i below `count`, on up to `threads` threads, this one included.
/// The first exception stops the other jobs through `interrupt`, and is thrown again here.
void parallel_for(std::size_t count, int threads, Interrupt& interrupt,
                  const std::function<void(std::size_t)>& job);

/// Threads that stay awake between jobs of a few microseconds, such as one step's kernel.
class Team {
 public:
  explicit Team(int size);
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  Team(Team&&) = delete;
  Team& operator=(Team&&) = delete;
  ~Team();

  [[nodiscard]] int size() const { return static_cast<int>(workers_.size()) + 1; }

  /// Calls `job(member)` once on every member, and waits for all. The job must not throw.
  template <class Job>
  void run(const Job& job) {
    if (workers_.empty()) {
      job(0);
    } else {
      dispatch(std::cref(job));
    }
  }

 private:
  void dispatch(const std::function<void(int)>& job);
  void work(int member);
  void dismiss();

  const std::function<void(int)>* job_ = nullptr;
  std::atomic<std::uint32_t> round_ = 0;
  std::atomic<std::uint32_t> busy_ = 0;
  std::vector<std::thread> workers_;
};

}  // namespace simgrad
