// Runs programs for one replication.
#pragma once

#include <algorithm>
#include <map>
#include <utility>
#include <variant>
#include <vector>

#include "engine/block_stage.hpp"
#include "engine/whole_operations.hpp"

namespace simgrad::engine {

template <class T>
class Machine {
 public:
  Machine(Isa isa, std::shared_ptr<Pool> pool, const Random& random, int threads)
      : space_(isa, std::move(pool), threads), random_(random) {}

  /// Takes the inputs out of `arrays`, and puts the outputs there.
  void run(const Program& program, Arrays& arrays) {
    Prepared& prepared = prepare(program);
    space_.program = &program;
    space_.arrays.swap(arrays);
    space_.arrays.resize(program.sizes.size());
    for (const auto& [place, constant] : program.constants) space_.arrays[place] = constant.array;
    for (std::size_t i = 0; i < program.stages.size(); ++i) {
      if (auto* const stage = std::get_if<BlockStage<T>>(&prepared.stages[i])) {
        stage->run(space_, static_cast<T*>(prepared.registers.get()));
      } else {
        run_whole(std::get<WholeOperation>(prepared.stages[i]), program.stages[i]);
      }
      for (const int place : program.stages[i].spent) space_.arrays[place].reset();
    }
    arrays.clear();
    for (const int place : program.outputs) arrays.push_back(space_.arrays[place]);
    space_.arrays.clear();
  }

  template <class Value>
  [[nodiscard]] Array array_of(const Value* values, std::size_t count) const {
    Array array = space_.fresh(count);
    std::copy_n(values, count, static_cast<T*>(array.get()));
    if (count == 1) repeat_first(static_cast<T*>(array.get()));
    return array;
  }

  Workspace<T>& space() { return space_; }

 private:
  struct Prepared {
    std::vector<std::variant<WholeOperation, BlockStage<T>>> stages;
    Array registers;
  };

  void run_whole(const WholeOperation& operation, const Stage& stage) {
    const Instruction& instruction = stage.instructions.front();
    std::visit([&](auto record) { record.run(space_, instruction, stage); }, operation);
    if (stage.size == 1) repeat_first(space_.values(instruction.result));
  }

  Prepared& prepare(const Program& program) {
    const auto [entry, is_new] = prepared_.try_emplace(&program);
    Prepared& prepared = entry->second;
    if (!is_new) return prepared;
    std::size_t registers = 1;
    for (const Stage& stage : program.stages) {
      registers = std::max(registers, stage.registers);
      const Instruction& first = stage.instructions.front();
      if (const auto whole =
              first.kind == Kind::kWhole ? find_whole_operation(first.operation) : std::nullopt) {
        prepared.stages.emplace_back(*whole);
      } else {
        prepared.stages.emplace_back(std::in_place_type<BlockStage<T>>, stage, space_, random_);
      }
    }
    prepared.registers = space_.fresh(registers * BlockStage<T>::kBlock * space_.threads());
    return prepared;
  }

  Workspace<T> space_;
  Random random_;
  std::map<const Program*, Prepared> prepared_;
};

}  // namespace simgrad::engine
