#include "engine/verify.hpp"

#include <algorithm>
#include <initializer_list>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "engine/whole_operations.hpp"

namespace simgrad::engine {
namespace {

using Sizes = std::vector<std::size_t>;

void expect(bool holds, const char* fault, std::string_view operation = {}) {
  if (holds) return;
  const std::string where = operation.empty() ? "" : " (" + std::string(operation) + ")";
  throw std::invalid_argument("the traced program is invalid: " + (fault + where) +
                              ".\nThis is a fault in simgrad. Please report it, with your model.");
}

bool takes_pairs(Kind kind) {
  return kind == Kind::kGatherPairs || kind == Kind::kFillPairs || kind == Kind::kUniformPairs;
}

/// The number of operands of an operation that runs by blocks, and 0 if there is no such operation.
std::size_t arity_of(const Instruction& instruction) {
  if (instruction.kind == Kind::kUniform || instruction.kind == Kind::kSum) return 1;
  if (instruction.kind == Kind::kGather || instruction.kind == Kind::kGatherFixed) return 2;
  if (takes_pairs(instruction.kind)) return 2;
  if (const Quantile* quantile = find_quantile(instruction.operation)) return quantile->arity;
  for (const auto* map = engine_kernels(Isa::kScalar).twice.maps; map->name != nullptr; ++map) {
    if (instruction.operation == map->name) return map->arity;
  }
  return 0;
}

/// Follows a program as the machine would, with the state of each array in place of its values.
class Verifier {
 public:
  Verifier(const Program& program, bool single_precision)
      : program_(program),
        values_(single_precision ? Element::kFloat : Element::kDouble),
        slots_(program.sizes.size()) {}

  /// Gives the sizes of the outputs.
  Sizes outputs_for(const Sizes& inputs) {
    const Sizes& sizes = program_.sizes;
    check(std::ranges::all_of(sizes, [](std::size_t n) { return n > 0; }), "an array is empty");
    check(inputs.size() <= sizes.size() && std::equal(inputs.begin(), inputs.end(), sizes.begin()),
          "its inputs are not those that it is given");
    for (std::size_t i = 0; i < inputs.size(); ++i) slots_[i].life = Life::kReady;
    for (const auto& [place, constant] : program_.constants) {
      check(create(place, Life::kReady) == constant.size, "a constant has the wrong size");
      slots_[place].constant = &constant;
    }
    for (const Stage& stage : program_.stages) follow(stage);
    Sizes outputs;
    for (const int place : program_.outputs) outputs.push_back(any_size(place));
    return outputs;
  }

 private:
  /// While its stage runs, an array is written a block at a time, and a sum not at all.
  enum class Life : std::uint8_t { kUnwritten, kByBlocks, kSumming, kReady, kSpent };

  struct Slot {
    Life life = Life::kUnwritten;
    const Constant* constant = nullptr;
  };

  /// What an operation on whole arrays may ask of its operands. Each answer checks that operand.
  struct Operands {
    Verifier& verifier;
    const std::vector<int>& places;

    [[nodiscard]] std::size_t count() const { return places.size(); }
    std::size_t size(std::size_t k) { return verifier.whole(places.at(k)); }
    std::size_t any_size(std::size_t k) { return verifier.any_size(places.at(k)); }
    std::size_t indices(std::size_t k, std::size_t bound) {
      return verifier.indices(places.at(k), bound);
    }
  };

  void check(bool holds, const char* fault) const { expect(holds, fault, operation_); }

  Slot& slot(int place) {
    check(place >= 0 && static_cast<std::size_t>(place) < slots_.size(), "there is no such array");
    return slots_[place];
  }

  /// This and the next three give the array's size.
  std::size_t create(int place, Life life) {
    check(slot(place).life == Life::kUnwritten, "an array is written twice");
    slots_[place].life = life;
    return program_.sizes[place];
  }

  std::size_t whole(int place) {
    check(!is_varying(any_size(place)), "an array is too long, or its length varies");
    return program_.sizes[place];
  }

  std::size_t any_size(int place) {
    const Slot& read = slot(place);
    check(read.life == Life::kReady, "an array is read that has no values");
    check(read.constant == nullptr || read.constant->element == values_,
          "a constant has the wrong type");
    return program_.sizes[place];
  }

  std::size_t indices(int place, std::size_t table_size) {
    const Slot& read = slot(place);
    check(read.life == Life::kReady && read.constant != nullptr &&
              read.constant->element == Element::kIndex,
          "fixed indices are not a constant of integers");
    const std::span all(static_cast<const std::int32_t*>(read.constant->array.get()),
                        read.constant->size);
    const auto [least, most] = std::ranges::minmax(all);
    check(least >= 0 && std::cmp_less(most, table_size), "an index is out of range");
    return all.size();
  }

  /// The number of the register that a negative place stands for.
  [[nodiscard]] std::size_t register_at(int place) const {
    const auto number = static_cast<std::size_t>(-1 - place);
    check(number < is_written_.size(), "there is no such register");
    return number;
  }

  /// The size of an operand that is read a block at a time.
  std::size_t by_blocks(int place, const Stage& stage) {
    if (place < 0) {
      check(is_written_[register_at(place)], "a register is read that has no values");
      return stage.size;
    }
    const std::size_t size = slot(place).life == Life::kByBlocks ? stage.size : any_size(place);
    check(size == stage.size || size == 1, "an operand has the wrong size");
    return size;
  }

  void follow(const Stage& stage) {
    check(!stage.instructions.empty() && stage.size > 0 &&
              stage.registers <= stage.instructions.size(),
          "a stage is empty or too large");
    is_written_.assign(stage.registers, false);
    for (const Instruction& instruction : stage.instructions) {
      operation_ = instruction.operation;
      if (const auto operation = find_whole_operation(instruction.operation); !operation) {
        check(!instruction.operands.empty() && instruction.operands.size() == arity_of(instruction),
              "no operation has that name and number of operands");
        read_blocks(instruction, stage);
        check(!is_varying(stage.size) || tells_length(instruction, stage),
              "a stage is too long, or nothing tells its length");
        write_blocks(instruction, stage);
      } else {
        check(stage.instructions.size() == 1, "an operation on whole arrays shares its stage");
        check(!is_varying(stage.size) || std::holds_alternative<Within>(*operation) ||
                  std::holds_alternative<ListedPairs>(*operation),
              "a stage is too long");
        Operands in{*this, instruction.operands};
        check(std::visit([&](auto own) { return own.accepts(instruction, in, stage.size); },
                         *operation),
              "the operands have the wrong number or sizes");
        check(create(instruction.result, Life::kReady) == stage.size,
              "a result has the wrong size");
      }
    }
    operation_ = {};
    for (const Instruction& instruction : stage.instructions) {
      if (instruction.result >= 0) slots_[instruction.result].life = Life::kReady;
    }
    for (const int place : stage.spent) {
      check(slot(place).life == Life::kReady, "an array is freed that has no values");
      slots_[place].life = Life::kSpent;
    }
  }

  [[nodiscard]] bool tells_length(const Instruction& instruction, const Stage& stage) const {
    return std::ranges::any_of(instruction.operands, [&](int place) {
      return place < 0 || program_.sizes[place] == stage.size;
    });
  }

  void read_blocks(const Instruction& instruction, const Stage& stage) {
    const std::vector<int>& in = instruction.operands;
    if (instruction.kind == Kind::kGatherFixed) {
      check(indices(in[1], whole(in[0])) == stage.size, "the indices have the wrong size");
    } else if (takes_pairs(instruction.kind)) {
      const bool gathers = instruction.kind == Kind::kGatherPairs;
      check(is_varying(stage.size) && any_size(in[1]) == stage.size &&
                (whole(in[0]) == 1 || gathers) && (instruction.numbers.size() == 1 || !gathers),
            "an operand has the wrong size");
    } else if (instruction.kind == Kind::kGather) {
      whole(in[0]);
      by_blocks(in[1], stage);
    } else if (instruction.kind == Kind::kSum) {
      check(by_blocks(in[0], stage) == stage.size, "an operand has the wrong size");
    } else if (instruction.kind == Kind::kUniform) {
      check(whole(in[0]) == 1, "the time is not one number");
    } else {
      for (const int place : in) by_blocks(place, stage);
    }
  }

  void write_blocks(const Instruction& instruction, const Stage& stage) {
    if (instruction.kind == Kind::kSum) {
      check(create(instruction.result, Life::kSumming) == 1, "a result has the wrong size");
    } else if (instruction.result >= 0) {
      check(create(instruction.result, Life::kByBlocks) == stage.size,
            "a result has the wrong size");
    } else {
      is_written_[register_at(instruction.result)] = true;
    }
  }

  const Program& program_;
  Element values_;
  std::vector<Slot> slots_;
  std::vector<bool> is_written_;
  std::string_view operation_;
};

Sizes joined(std::initializer_list<Sizes> lists) {
  Sizes all;
  for (const Sizes& list : lists) all.insert(all.end(), list.begin(), list.end());
  return all;
}

/// Takes the first `count` out of `sizes`.
Sizes split_off(Sizes& sizes, std::size_t count) {
  expect(count <= sizes.size(), "it has too few outputs");
  const auto end = sizes.begin() + static_cast<std::ptrdiff_t>(count);
  Sizes first(sizes.begin(), end);
  sizes.erase(sizes.begin(), end);
  return first;
}

Sizes sizes_of(const std::vector<Output>& outputs) {
  Sizes sizes;
  for (const Output& output : outputs) {
    std::size_t size = 1;
    for (const std::size_t length : output.shape) size = times(size, length);
    sizes.push_back(size);
  }
  return sizes;
}

}  // namespace

void verify(const TracedModel& model) {
  expect(model.programs.size() == kFinish + 1 || model.programs.size() == kBeginVjp + 1,
         "a part of it is missing");
  const auto outputs_of = [&](Part part, std::initializer_list<Sizes> inputs) {
    return Verifier(model.programs[part], model.single_precision).outputs_for(joined(inputs));
  };
  const auto match = [](const Sizes& found, const Sizes& wanted) {
    expect(found == wanted, "its outputs are not those that the next part takes");
  };
  const Sizes x{model.parameter_count};
  const Sizes t{1};

  Sizes row = outputs_of(kBegin, {x});
  const Sizes fixed = split_off(row, model.fixed_count);
  const Sizes state = split_off(row, model.state_count);
  expect(row.size() == model.row_count, "it has the wrong number of rows");
  Sizes kept = outputs_of(kStep, {t, fixed, state});
  expect(std::ranges::none_of(joined({x, kept}), is_varying), "a step's result is too long");
  match(split_off(kept, state.size() + row.size()), joined({state, row}));

  expect(model.record_every > 0, "it records no step");
  if (model.quiet_step) {
    Verifier quiet(*model.quiet_step, model.single_precision);
    match(quiet.outputs_for(joined({t, fixed, state})), joined({state, kept}));
  }

  Sizes history = row;
  for (std::size_t& size : history) size = times(size, model.recorded_rows());
  const Sizes summaries = outputs_of(kFinish, {fixed, history, state});
  const Sizes outputs = sizes_of(model.outputs);
  match(outputs, joined({history, summaries}));
  if (model.programs.size() == kFinish + 1) return;

  Sizes carried = outputs_of(kFinishVjp, {fixed, history, state, outputs});
  match(split_off(carried, history.size()), history);
  match(outputs_of(kStepVjp, {t, fixed, state, kept, row, carried}), carried);
  match(outputs_of(kBeginVjp, {x, row, carried}), x);
}

}  // namespace simgrad::engine
