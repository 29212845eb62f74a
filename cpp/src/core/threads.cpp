#include "simgrad/threads.hpp"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <utility>

namespace simgrad {
namespace {

constexpr std::chrono::milliseconds kPollInterval{50};

/// Waits until `done(value)`. It spins first, as waking a thread costs more than a step's kernel.
template <class Done>
void await(const std::atomic<std::uint32_t>& value, Done done) {
  constexpr int kSpinsBeforeYield = 4000;
  constexpr int kSpinsBeforeSleep = 8000;
  for (int spins = 0;; ++spins) {
    const std::uint32_t seen = value.load(std::memory_order_acquire);
    if (done(seen)) return;
    if (spins > kSpinsBeforeSleep) {
      value.wait(seen, std::memory_order_acquire);
    } else if (spins > kSpinsBeforeYield) {
      std::this_thread::yield();
    }
  }
}

}  // namespace

Interrupt::Interrupt(std::function<bool()> wants_to_stop)
    : wants_to_stop_(std::move(wants_to_stop)),
      owner_(std::this_thread::get_id()),
      next_poll_(std::chrono::steady_clock::now() + kPollInterval) {}

bool Interrupt::poll() {
  if (requested_.load(std::memory_order_relaxed)) return true;
  if (!wants_to_stop_ || std::this_thread::get_id() != owner_) return false;
  const auto now = std::chrono::steady_clock::now();
  if (now < next_poll_) return false;
  next_poll_ = now + kPollInterval;
  if (!wants_to_stop_()) return false;
  request();
  return true;
}

void parallel_for(std::size_t count, int threads, Interrupt& interrupt,
                  const std::function<void(std::size_t)>& job) {
  std::atomic<std::size_t> next = 0;
  std::mutex mutex;
  std::condition_variable finished;
  std::size_t finished_workers = 0;
  std::exception_ptr failure;

  const auto take_jobs = [&] {
    try {
      for (std::size_t i = next++; i < count; i = next++) {
        interrupt.check();
        job(i);
      }
    } catch (...) {
      const std::scoped_lock lock(mutex);
      if (!failure) failure = std::current_exception();
      interrupt.request();
    }
  };

  const std::size_t wanted = std::min(count, static_cast<std::size_t>(std::max(threads, 1)));
  std::vector<std::thread> workers;
  workers.reserve(wanted);
  while (workers.size() + 1 < wanted) {
    try {
      workers.emplace_back([&] {
        take_jobs();
        const std::scoped_lock lock(mutex);
        ++finished_workers;
        finished.notify_one();
      });
    } catch (const std::system_error&) {
      break;  // The threads that did start take all the jobs.
    }
  }
  take_jobs();
  // Only this thread can notice Ctrl-C, so it keeps polling while the others finish.
  for (bool done = false; !done; static_cast<void>(done || interrupt.poll())) {
    std::unique_lock lock(mutex);
    done =
        finished.wait_for(lock, kPollInterval, [&] { return finished_workers == workers.size(); });
  }
  for (std::thread& worker : workers) worker.join();
  if (failure) std::rethrow_exception(failure);
}

Team::Team(int size) {
  try {
    for (int member = 1; member < size; ++member) {
      workers_.emplace_back([this, member] { work(member); });
    }
  } catch (...) {
    dismiss();
    throw;
  }
}

Team::~Team() { dismiss(); }

void Team::dismiss() {
  job_ = nullptr;
  round_.fetch_add(1, std::memory_order_release);
  round_.notify_all();
  for (std::thread& worker : workers_) worker.join();
}

void Team::dispatch(const std::function<void(int)>& job) {
  job_ = &job;
  busy_.store(static_cast<std::uint32_t>(workers_.size()), std::memory_order_relaxed);
  round_.fetch_add(1, std::memory_order_release);
  round_.notify_all();
  job(0);
  await(busy_, [](std::uint32_t busy) { return busy == 0; });
}

void Team::work(int member) {
  for (std::uint32_t done = 0;; ++done) {
    await(round_, [done](std::uint32_t round) { return round != done; });
    if (job_ == nullptr) return;
    (*job_)(member);
    if (busy_.fetch_sub(1, std::memory_order_acq_rel) == 1) busy_.notify_one();
  }
}

}  // namespace simgrad
