// The network SEIR of simgrad/_bench/seir.py, in steps, as one would write it by hand for speed.
// Each agent has one 32-bit threshold for its next change, so a step is a vector loop of hashes and
// comparisons. Only those who change touch their contacts.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

namespace {

enum Stage : std::uint8_t { kWell, kExposed, kIll, kRemoved };
constexpr int kMaxContacts = 64;
constexpr int kBlock = 2048;

/// The finaliser of MurmurHash3.
std::uint32_t scrambled(std::uint32_t x) {
  x = (x ^ (x >> 16U)) * 0x85EBCA6BU;
  x = (x ^ (x >> 13U)) * 0xC2B2AE35U;
  return x ^ (x >> 16U);
}

std::uint32_t threshold_of(double hazard) {
  return static_cast<std::uint32_t>(-std::expm1(-hazard) * 0x1p32);
}

}  // namespace

/// `infection` is by period and group, and `recovery` by group. Groups are equal ranges of agents.
extern "C" double attack_rate(int agents, const int* first, const int* contacts,
                              const std::uint8_t* seeded, int groups, int periods,
                              const double* infection, double incubation, const double* recovery,
                              int steps, std::uint32_t seed) {
  struct Agent {
    std::uint8_t stage, ill_contacts, group;
  };
  std::vector<Agent> people(agents);
  std::vector<std::uint32_t> thresholds(agents), names(agents);
  // By group, stage and the number of ill contacts, so that no branch asks for the stage.
  std::vector<std::uint32_t> table(groups * 4 * kMaxContacts);
  const auto renew = [&](int i) {
    const Agent agent = people[i];
    thresholds[i] = table[(agent.group * 4 + agent.stage) * kMaxContacts + agent.ill_contacts];
  };
  const auto tell_contacts = [&](int i, int change) {
    for (int k = first[i], last = first[i + 1]; k < last; ++k) {
      people[contacts[k]].ill_contacts += change;
      renew(contacts[k]);
    }
  };
  for (int i = 0; i < agents; ++i) {
    people[i] = {seeded[i] != 0 ? kIll : kWell, 0,
                 static_cast<std::uint8_t>(i / (agents / groups))};
    names[i] = scrambled(i + scrambled(seed));
  }
  for (int i = 0; i < agents; ++i) {
    if (seeded[i] != 0) tell_contacts(i, 1);
  }

  std::vector<int> changing(agents + 8);
  for (int t = 0; t < steps; ++t) {
    if (t % (steps / periods) == 0) {
      for (int group = 0; group < groups; ++group) {
        std::uint32_t* const own = &table[group * 4 * kMaxContacts];
        const double hazard = infection[t / (steps / periods) * groups + group];
        for (int ill = 0; ill < kMaxContacts; ++ill) own[ill] = threshold_of(hazard * ill);
        std::fill_n(own + kExposed * kMaxContacts, kMaxContacts, threshold_of(incubation));
        std::fill_n(own + kIll * kMaxContacts, kMaxContacts, threshold_of(recovery[group]));
      }
      for (int i = 0; i < agents; ++i) renew(i);
    }
    const std::uint32_t today = scrambled(scrambled(seed + 1) + t);
    int count = 0;
    for (int begin = 0; begin < agents; begin += kBlock) {
      std::uint8_t changes[kBlock] = {};
      const int size = std::min(kBlock, agents - begin);
      const std::uint32_t* const name = names.data() + begin;
      const std::uint32_t* const threshold = thresholds.data() + begin;
      for (int k = 0; k < size; ++k) changes[k] = scrambled(name[k] ^ today) < threshold[k] ? 1 : 0;
      for (int k = 0; k < size; k += 64) {
        std::uint64_t bits = 0;
        for (unsigned shift = 0; shift < 64; shift += 8) {
          std::uint64_t eight = 0;
          std::memcpy(&eight, changes + k + shift, 8);
          bits |= (eight * 0x0102040810204080U) >> 56U << shift;
        }
        for (; bits != 0; bits &= bits - 1) changing[count++] = begin + k + __builtin_ctzll(bits);
      }
    }
    for (int k = 0; k < count; ++k) {
      const int i = changing[k];
      __builtin_prefetch(first + changing[k + 8]);
      __builtin_prefetch(contacts + first[changing[k + 4]]);
      const int stage = ++people[i].stage;
      renew(i);
      if (stage != kExposed) tell_contacts(i, stage == kIll ? 1 : -1);
    }
  }
  return static_cast<double>(std::ranges::count_if(people, &Agent::stage)) / agents;
}
