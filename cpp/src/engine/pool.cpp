#include "engine/pool.hpp"

#include <new>
#include <utility>

#include "core/large_vector.hpp"
#include "engine/kernels.hpp"

namespace simgrad::engine {
namespace {

constexpr std::align_val_t kAlignment{64};
constexpr std::size_t kHugePage = std::size_t{2} << 20U;
constexpr std::size_t kStagger = 32768;
constexpr std::size_t kMaxBytesKept = std::size_t{128} << 20U;

}  // namespace

void Pool::Free::operator()(void* memory) const { ::operator delete(memory, kAlignment); }

Array Pool::take(std::size_t count, std::size_t value_bytes) {
  const std::size_t bytes = (count + kLanes - 1) / kLanes * kLanes * value_bytes;
  std::unique_lock lock(mutex_);
  std::vector<void*>* const idle = &idle_[bytes];
  if (idle->empty()) {
    // Agents that read a large array at random miss the address cache less in huge pages, and only
    // whole ones that are aligned can be huge.
    const bool is_large = bytes >= kHugePage / 4 * 3;
    const std::size_t used = is_large ? (bytes + kHugePage - 1) / kHugePage * kHugePage : bytes;
    std::size_t room = used + (is_large ? kHugePage + kStagger : 0);
    void* memory = owned_.emplace_back(::operator new(room, kAlignment)).get();
    if (is_large) advise_huge_pages(std::align(kHugePage, used, memory, room), used);
    // Arrays that begin at one place in their pages would compete for the same sets of the cache.
    const std::size_t shift = is_large ? owned_.size() * 17 * 64 % kStagger : 0;
    idle->push_back(static_cast<char*>(memory) + shift);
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
