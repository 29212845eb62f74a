#include "engine/pool.hpp"

#include <new>
#include <utility>

#include "core/large_vector.hpp"
#include "engine/kernels.hpp"

namespace simgrad::engine {
namespace {

constexpr std::align_val_t kAlignment{64};
constexpr std::size_t kMaxBytesKept = std::size_t{128} << 20U;

}  // namespace

void Pool::Free::operator()(void* memory) const { ::operator delete(memory, kAlignment); }

Array Pool::take(std::size_t count, std::size_t value_bytes) {
  const std::size_t bytes = (count + kLanes - 1) / kLanes * kLanes * value_bytes;
  std::unique_lock lock(mutex_);
  std::vector<void*>* const idle = &idle_[bytes];
  if (idle->empty()) {
    std::unique_ptr<void, Free> memory(::operator new(bytes, kAlignment));
    advise_huge_pages(memory.get(), bytes);
    owned_.push_back(std::move(memory));
    idle->push_back(owned_.back().get());
    bytes_ += bytes;
  }
  void* const memory = idle->back();
  idle->pop_back();
  lock.unlock();
  return {memory, [pool = shared_from_this(), idle](void* returned) {
            const std::scoped_lock relock(pool->mutex_);
            idle->push_back(returned);
          }};
}

std::size_t Pool::bytes() const {
  const std::scoped_lock lock(mutex_);
  return bytes_;
}

std::shared_ptr<Pool> Pools::borrow() {
  std::unique_lock lock(mutex_);
  if (idle_.empty()) idle_.push_back(std::make_shared<Pool>());
  const std::shared_ptr<Pool> pool = std::move(idle_.back());
  idle_.pop_back();
  lock.unlock();
  return {pool.get(), [pools = shared_from_this(), pool](Pool* /*returned*/) {
            const std::scoped_lock relock(pools->mutex_);
            if (pool->bytes() <= kMaxBytesKept) pools->idle_.push_back(pool);
          }};
}

}  // namespace simgrad::engine
