// Compiled once per instruction set, with SIMGRAD_ISA as the namespace. Nothing here may use an
// inline function that other units share: the linker could keep this unit's copy for all.
#include "traffic/kernel/kernel.hpp"

#include <xsimd/xsimd.hpp>

#include "traffic/kernel/laws.hpp"

namespace simgrad::traffic::SIMGRAD_ISA {
namespace {

#ifdef SIMGRAD_SCALAR
using V = double;
constexpr std::size_t kWidth = 1;
V load(const double* from) { return *from; }
void store(double* to, V value) { *to = value; }
V gather(const double* table, const std::int32_t* index) { return table[*index]; }
std::uint64_t bits_of(bool mask) { return mask ? 1 : 0; }
#else
using V = xsimd::batch<double>;
constexpr std::size_t kWidth = V::size;
V load(const double* from) { return V::load_unaligned(from); }
void store(double* to, const V& value) { value.store_unaligned(to); }
// Plain loads beat the gather instructions, on the processors measured.
template <std::size_t... kLane>
V gather(const double* table, const std::int32_t* index, std::index_sequence<kLane...> /*lanes*/) {
  return V(table[index[kLane]]...);
}
V gather(const double* table, const std::int32_t* index) {
  return gather(table, index, std::make_index_sequence<kWidth>());
}
std::uint64_t bits_of(const V::batch_bool_type& mask) { return mask.mask(); }
#endif

template <Law kLaw, bool kSubsteps>
Choices<V> choose(const FollowArrays& in, std::size_t i) {
  const std::size_t d = i & in.driver_mask;
  const Driver<V> driver{load(in.speed + i),   load(in.desired + d), load(in.cap + d),
                         load(in.accel + d),   load(in.decel + d),   load(in.tau + d),
                         load(in.min_gap + d), load(in.comfort + d), load(in.leader_decel + d),
                         load(in.dawdle + d)};
  const V position = load(in.position + i);
  const V gap = gather(in.position, in.leader + i) + load(in.leader_offset + i) - position;
  const V ahead = gather(in.speed, in.leader + i);
  const V to_line = load(in.line + i) - position;
  const int substeps = kSubsteps ? in.idm_substeps : 1;
  if constexpr (kLaw == Law::kKrauss) {
    return krauss(driver, gap, ahead, to_line, in.dt);
  } else if constexpr (kLaw == Law::kIdm) {
    return idm(driver, gap, ahead, to_line, in.dt, substeps);
  } else {
    const auto uses_idm = load(in.uses_idm + d) > V(0.0);
    const Choices<V> first = idm(driver, gap, ahead, to_line, in.dt, substeps);
    const Choices<V> second = krauss(driver, gap, ahead, to_line, in.dt);
    return {pick(uses_idm, first.go, second.go), pick(uses_idm, first.stop, second.stop)};
  }
}

// The arguments are copies, so that the compiler knows that no store changes them.
template <Law kLaw, bool kSubsteps, bool kDifferentiates>
[[gnu::flatten]] std::size_t follow_range(const FollowArrays in, const Partials<double> out,
                                          std::size_t begin, std::size_t end) {
  std::size_t passed = begin;
  for (std::size_t i = begin; i < end; i += kWidth) {
    const auto [go, stop] = choose<kLaw, kSubsteps>(in, i);
    const auto line_binds = stop.value < go.value;
    const V red = xsimd::select(line_binds, gather(in.red, in.signal + i), V(0.0));
    const V green = V(1.0) - red;
    const V speed = green * go.value + red * stop.value;
    const V position = load(in.position + i) + speed * in.dt;
    store(in.next_speed + i, speed);
    store(in.next_position + i, position);
    if constexpr (kDifferentiates) {
      store(out.by_speed + i, green * go.by_speed + red * stop.by_speed);
      store(out.by_position + i, -(green * go.by_gap + red * stop.by_gap));
      store(out.by_leader_speed + i, green * go.by_obstacle_speed);
      store(out.by_leader_position + i, green * go.by_gap);
      store(out.by_red + i, xsimd::min(stop.value - go.value, V(0.0)));
    }
    if (in.passed == nullptr) continue;
    for (auto bits = bits_of(position > load(in.line + i) + in.overrun); bits != 0;
         bits &= bits - 1) {
      in.passed[passed++] = static_cast<std::int32_t>(i) + __builtin_ctzll(bits);
    }
  }
  return passed - begin;
}

template <Law kLaw, bool kSubsteps>
std::size_t follow_law(const FollowArrays& in, const Partials<double>* partials, std::size_t begin,
                       std::size_t end) {
  return partials != nullptr ? follow_range<kLaw, kSubsteps, true>(in, *partials, begin, end)
                             : follow_range<kLaw, kSubsteps, false>(in, {}, begin, end);
}

std::size_t follow(const FollowArrays& in, const Partials<double>* partials, std::size_t begin,
                   std::size_t end) {
  if (in.law == Law::kKrauss) return follow_law<Law::kKrauss, false>(in, partials, begin, end);
  if (in.law == Law::kMixed) return follow_law<Law::kMixed, true>(in, partials, begin, end);
  return in.idm_substeps == 1 ? follow_law<Law::kIdm, false>(in, partials, begin, end)
                              : follow_law<Law::kIdm, true>(in, partials, begin, end);
}

void pull(const PullArrays& arrays, std::size_t begin, std::size_t end) {
  const PullArrays in = arrays;
  for (std::size_t i = begin; i < end; i += kWidth) {
    const V position_bar = load(in.position_bar + i);
    const V whole = load(in.speed_bar + i) + position_bar * in.dt +
                    load(in.reward + (i & in.driver_mask)) * in.cotangent;
    store(in.next_speed_bar + i, whole);
    store(in.speed_bar + i, whole * load(in.partials.by_speed + i));
    store(in.position_bar + i, position_bar + whole * load(in.partials.by_position + i));
  }
}

[[gnu::flatten]] void logistic_of_sum(double a, const double* x, double b, const double* y,
                                      double* out, std::size_t count) {
  for (std::size_t i = 0; i < count; i += kWidth) {
    // Beyond this the result is 0 or 1 to rounding, and would soon be a slow subnormal.
    const V exponent = xsimd::min(-(a * load(x + i) + b * load(y + i)), V(200.0));
    store(out + i, V(1.0) / (V(1.0) + xsimd::exp(xsimd::max(exponent, V(-200.0)))));
  }
}

}  // namespace

extern const Kernels kKernels;
const Kernels kKernels{SIMGRAD_ISA_NAME, follow, pull, logistic_of_sum};

}  // namespace simgrad::traffic::SIMGRAD_ISA
