// Where nothing can happen to a block of agents, as when none of them has an ill neighbour, most
// operations give one value for the whole block, and its random numbers cannot matter. This finds
// those operations, so that only the others run. No bit of a result changes.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <map>
#include <utility>
#include <vector>

#include "engine/program.hpp"

namespace simgrad::engine {

/// The plan for one block at a time, on one thread.
template <class T>
class QuietPlan {
 public:
  /// What is known of a result without computing it. `kUnit` is strictly between 0 and 1.
  enum class Known : std::uint8_t { kNothing, kConstant, kUnit, kBit };

  struct Value {
    /// As a kernel takes a single number.
    alignas(64) std::array<T, kLanes> lanes{};
    Known known = Known::kNothing;
    /// Whether some later work reads the whole block of it.
    bool is_needed = false;
  };

  /// `sizes` are those of the program's arrays.
  QuietPlan(const Stage& stage, const std::vector<std::size_t>& sizes)
      : stage_(&stage), values_(stage.instructions.size()) {
    std::map<int, std::size_t> value_at;
    for (const Instruction& instruction : stage.instructions) {
      Step& step = steps_.emplace_back(Step{{}, rule_of(instruction)});
      const bool is_map = instruction.kind == Kind::kMap;
      for (const int place : instruction.operands) {
        if (!value_at.contains(place) && !is_map) continue;
        const auto [entry, is_new] = value_at.try_emplace(place, values_.size());
        if (is_new) inputs_.push_back({place, sizes[place] == 1});
        if (is_new) values_.emplace_back();
        step.operands.push_back(entry->second);
      }
      value_at[instruction.result] = steps_.size() - 1;
    }
  }

  /// `array(place)` gives an array's values, and `map_of(step)` a kernel. False if no array is all
  /// 0 in this block, so that planning would be in vain.
  bool make(std::size_t first, std::size_t count, const auto& array, const auto& map_of) {
    const auto is_constant = [&](const Input& input) {
      const T* const at = array(input.place) + first;
      return std::memcmp(at, at + 1, (count - 1) * sizeof(T)) == 0;
    };
    const auto is_zero = [&](const Input& input) {
      return !input.is_single && array(input.place)[first] == 0 && is_constant(input);
    };
    if (std::ranges::none_of(inputs_, is_zero)) return false;
    for (std::size_t k = 0; k < inputs_.size(); ++k) {
      Value& value = values_[steps_.size() + k];
      value.known =
          inputs_[k].is_single || is_constant(inputs_[k]) ? Known::kConstant : Known::kNothing;
      value.lanes.fill(array(inputs_[k].place)[inputs_[k].is_single ? 0 : first]);
    }
    for (std::size_t i = 0; i < steps_.size(); ++i) {
      values_[i].known = infer(i, map_of(i));
      values_[i].is_needed = stage_->instructions[i].result >= 0;
    }
    for (std::size_t i = steps_.size(); i-- > 0;) {
      const Kind kind = stage_->instructions[i].kind;
      values_[i].is_needed |= kind == Kind::kGather;  // It may have an index to refuse.
      if (!values_[i].is_needed || values_[i].known == Known::kConstant) continue;
      for (const std::size_t k : steps_[i].operands) {
        values_[k].is_needed |= kind != Kind::kMap || values_[k].known != Known::kConstant;
      }
    }
    return true;
  }

  [[nodiscard]] const Value& result(std::size_t step) const { return values_[step]; }
  /// An operand of a map.
  [[nodiscard]] const Value& operand(std::size_t step, std::size_t k) const {
    return values_[steps_[step].operands[k]];
  }

 private:
  enum class Rule : std::uint8_t { kNone, kMap, kUniform, kGreater, kProduct, kSafeProduct };

  struct Step {
    std::vector<std::size_t> operands;
    Rule rule;
  };

  struct Fact {
    Known known = Known::kNothing;
    T value = 0;

    [[nodiscard]] bool is_zero() const { return known == Known::kConstant && value == 0; }
  };

  struct Input {
    int place;
    bool is_single;
  };

  static Rule rule_of(const Instruction& instruction) {
    if (instruction.kind == Kind::kUniform) return Rule::kUniform;
    if (instruction.operation.starts_with("greater")) return Rule::kGreater;
    if (instruction.operation == "multiply" || instruction.operation == "multiply,multiply")
      return Rule::kProduct;
    if (instruction.operation == "multiply_no_nan") return Rule::kSafeProduct;
    return instruction.kind == Kind::kMap ? Rule::kMap : Rule::kNone;
  }

  Known infer(std::size_t i, Map<T> map) {
    const Step& step = steps_[i];
    if (step.rule == Rule::kNone) return Known::kNothing;
    if (step.rule == Rule::kUniform) return Known::kUnit;
    std::array<Operand<T>, 3> in{};
    bool are_constant = true;
    for (std::size_t k = 0; k < step.operands.size(); ++k) {
      in.at(k) = {operand(i, k).lanes.data(), 0};
      are_constant &= operand(i, k).known == Known::kConstant;
    }
    if (are_constant) {
      map(in.data(), values_[i].lanes.data(), 1);
      return Known::kConstant;
    }
    if (step.rule == Rule::kMap) return Known::kNothing;
    const auto fact = [&](std::size_t k) {
      return Fact{operand(i, k).known, operand(i, k).lanes[0]};
    };
    Fact found;
    if (step.rule == Rule::kSafeProduct) {
      if (fact(0).is_zero()) found = {Known::kConstant, 0};
    } else {
      found = step.rule == Rule::kProduct ? product(fact(0), fact(1)) : greater(fact(0), fact(1));
      if (step.operands.size() > 2) found = product(found, fact(2));
    }
    if (found.known == Known::kConstant) values_[i].lanes.fill(found.value);
    return found.known;
  }

  static Fact greater(Fact a, Fact b) {
    const bool is_first = a.known == Known::kConstant;
    const auto [constant, other] = is_first ? std::pair(a, b) : std::pair(b, a);
    if (constant.known != Known::kConstant || other.known != Known::kUnit) return {};
    if (constant.value <= 0 || constant.value >= 1) {
      return {Known::kConstant, static_cast<T>((constant.value > 0) == is_first)};
    }
    return {std::isnan(constant.value) ? Known::kNothing : Known::kBit};
  }

  /// 0 times any number that is not negative, infinite or NaN.
  static Fact product(Fact a, Fact b) {
    if (a.known == Known::kConstant && b.known == a.known) return {a.known, a.value * b.value};
    if (a.known == Known::kNothing || b.known == Known::kNothing) return {};
    if (a.is_zero() || b.is_zero()) return a.is_zero() ? a : b;
    return {};
  }

  const Stage* stage_;
  std::vector<Step> steps_;
  std::vector<Input> inputs_;
  /// The steps' results, and then the inputs.
  std::vector<Value> values_;
};

}  // namespace simgrad::engine
