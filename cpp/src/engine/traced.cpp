#include "engine/traced.hpp"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <iterator>
#include <span>
#include <utility>

#include "core/require.hpp"
#include "engine/machine.hpp"
#include "engine/packing.hpp"
#include "engine/verify.hpp"
#include "simgrad/time_loop.hpp"

namespace simgrad::engine {
namespace {

/// Longer stretches replay less, but leave the cache.
constexpr double kBytesPerStretch = 32e6;
constexpr double kBytesWithoutReplay = 64e6;

/// The records of a whole run do not fit, even packed.
struct NoRoom : std::exception {};

/// The sizes of a step's record: the state, and what the step keeps.
std::vector<std::size_t> record_sizes(const TracedModel& model) {
  const Program& step = model.programs[kStep];
  std::vector<std::size_t> sizes;
  for (std::size_t i = 0; i < step.outputs.size(); ++i) {
    const bool is_row = i >= model.state_count && i < model.state_count + model.row_count;
    if (!is_row) sizes.push_back(step.sizes[step.outputs[i]]);
  }
  return sizes;
}

/// The most values that a program holds at once, besides its inputs, constants and pairs.
double peak_values(const Program& program) {
  std::vector<bool> is_made(program.sizes.size());
  double held = 0.0;
  double peak = 0.0;
  for (const Stage& stage : program.stages) {
    for (const Instruction& instruction : stage.instructions) {
      if (instruction.result < 0 || is_varying(program.sizes[instruction.result])) continue;
      is_made.at(instruction.result) = true;
      held += static_cast<double>(program.sizes[instruction.result]);
    }
    peak = std::max(peak, held);
    for (const int place : stage.spent) {
      if (is_made.at(place)) held -= static_cast<double>(program.sizes[place]);
    }
  }
  return peak;
}

void append(Arrays& list, const Arrays& more) { list.insert(list.end(), more.begin(), more.end()); }

Arrays part_of(const Arrays& list, std::size_t first, std::size_t count) {
  const auto begin = list.begin() + static_cast<std::ptrdiff_t>(first);
  return {begin, begin + static_cast<std::ptrdiff_t>(count)};
}

/// One replication, and the `Step` of time_loop.hpp.
template <class T>
class Stepper {
 public:
  using State = Arrays;
  /// The state before a step, and what that kept.
  struct Record {
    Arrays arrays;
    std::vector<bool> is_packed;
  };
  using Adjoint = Arrays;

  Stepper(const TracedModel& model, Isa isa, Pools& pools, const Replication& replication)
      : interrupt(replication.interrupt),
        model_(model),
        record_sizes_(record_sizes(model)),
        machine_(isa, pools.borrow(), replication.random, replication.threads) {}

  State begin(std::span<const double> x) {
    x_ = machine_.array_of(x.data(), x.size());
    history_.resize(model_.row_count);
    run(kBegin, {&x_, 1});
    fixed_ = part_of(list_, 0, model_.fixed_count);
    note_row(model_.fixed_count + model_.state_count, 0);
    return part_of(list_, model_.fixed_count, model_.state_count);
  }

  void take_over(const Stepper& other) {
    fixed_ = other.fixed_;
    history_ = other.history_;
  }

  void forward(State& state, int t) {
    list_step_inputs(t);
    std::ranges::move(state, std::back_inserter(list_));
    machine_.run(model_.programs[kStep], list_);
    note_row(model_.state_count, t + 1);
    std::move(list_.begin(), list_.begin() + std::ssize(state), state.begin());
  }

  void forward(State& state, int t, Record& record) {
    record.arrays = state;
    forward(state, t);
    const std::size_t first_kept = model_.state_count + model_.row_count;
    append(record.arrays, part_of(list_, first_kept, list_.size() - first_kept));
    record.is_packed.assign(record.arrays.size(), false);
    if (packs) pack(record);
  }

  void vjp(const Record& record, int t, Adjoint& carried) {
    list_step_inputs(t);
    for (std::size_t i = 0; i < record.arrays.size(); ++i) {
      const Array& array = record.arrays[i];
      list_.push_back(record.is_packed[i] ? unpacked(machine_.space(), array, record_sizes_[i])
                                          : array);
    }
    run_vjp(kStepVjp, t + 1, carried);
  }

  /// Steps that a run has not reached show its last row.
  void observe(std::span<double> outputs) {
    auto out = outputs.begin();
    finished_ = fixed_;
    for (std::size_t i = 0; i < model_.row_count; ++i) {
      std::vector<T> rows = history_[i];
      rows.reserve(model_.outputs[i].size());
      while (rows.size() < model_.outputs[i].size()) rows.push_back(rows[rows.size() - width(i)]);
      out = std::ranges::copy(rows, out).out;
      finished_.push_back(machine_.array_of(rows.data(), rows.size()));
    }
    run(kFinish, finished_);
    for (const Array& summary : list_) *out++ = *static_cast<const T*>(summary.get());
  }

  /// After `observe`.
  Adjoint seed(std::span<const double> cotangent) {
    for (const Output& output : model_.outputs) {
      finished_.push_back(machine_.array_of(cotangent.data(), output.size()));
      cotangent = cotangent.subspan(output.size());
    }
    run(kFinishVjp, finished_);
    history_cotangents_ = part_of(list_, 0, model_.row_count);
    return part_of(list_, model_.row_count, list_.size() - model_.row_count);
  }

  void begin_vjp(Adjoint carried, std::span<double> gradient) {
    list_.assign(1, x_);
    run_vjp(kBeginVjp, 0, carried);
    std::copy_n(static_cast<const T*>(carried.front().get()), gradient.size(), gradient.begin());
  }

  Interrupt* interrupt;
  bool packs = false;

 private:
  [[nodiscard]] std::size_t width(std::size_t output) const {
    return model_.outputs[output].size() / (static_cast<std::size_t>(model_.steps) + 1);
  }

  void run(Part part, std::span<const Array> inputs) {
    list_.assign(inputs.begin(), inputs.end());
    machine_.run(model_.programs[part], list_);
  }

  void list_step_inputs(int t) {
    if (interrupt != nullptr) interrupt->check();
    list_.assign(1, machine_.array_of(&t, 1));
    append(list_, fixed_);
  }

  void run_vjp(Part part, std::size_t row, Adjoint& carried) {
    for (std::size_t i = 0; i < model_.row_count; ++i) {
      const T* const cotangents = static_cast<const T*>(history_cotangents_[i].get());
      list_.push_back(machine_.array_of(cotangents + row * width(i), width(i)));
    }
    std::ranges::move(carried, std::back_inserter(list_));
    machine_.run(model_.programs[part], list_);
    carried.swap(list_);
  }

  void note_row(std::size_t first, std::size_t row) {
    for (std::size_t i = 0; i < model_.row_count; ++i) {
      if (history_[i].size() > row * width(i)) return;  // This is a replay.
      const T* const values = static_cast<const T*>(list_[first + i].get());
      history_[i].insert(history_[i].end(), values, values + width(i));
    }
  }

  void pack(Record& record) {
    for (std::size_t i = 0; i < record.arrays.size(); ++i) {
      const std::size_t size = record_sizes_[i];
      if (Array bytes =
              size > kLanes ? packed(machine_.space(), record.arrays[i], size) : nullptr) {
        record.arrays[i] = std::move(bytes);
        record.is_packed[i] = true;
      }
      recorded_bytes_ += static_cast<double>(size * (record.is_packed[i] ? 1 : sizeof(T)));
    }
    if (recorded_bytes_ > kBytesWithoutReplay) throw NoRoom();
  }

  const TracedModel& model_;
  std::vector<std::size_t> record_sizes_;
  double recorded_bytes_ = 0.0;
  Machine<T> machine_;
  Array x_;
  Arrays fixed_, finished_, history_cotangents_;
  /// A program's inputs, and then its outputs.
  Arrays list_;
  std::vector<std::vector<T>> history_;
};

template <class T>
class TracedSimulation final : public SteppedSimulation {
 public:
  explicit TracedSimulation(TracedModel model) : model_(std::move(model)) {}

  [[nodiscard]] std::size_t parameter_count() const override { return model_.parameter_count; }
  [[nodiscard]] std::vector<Output> outputs() const override { return model_.outputs; }

  [[nodiscard]] std::unique_ptr<Run> start(const Replication& replication) const override {
    auto run = std::make_unique<TracedRun>(*this, replication);
    run->state = run->stepper->begin(replication.x);
    return run;
  }

  void vjp(const Replication& replication, std::span<const double> cotangent,
           std::span<double> outputs, std::span<double> gradient) const override {
    require(model_.programs.size() > kBeginVjp, "this model was traced without its adjoint");
    const auto sweep = [&](int stride, bool packs) {
      Stepper<T> stepper(model_, isa_, *pools_, replication);
      stepper.packs = packs;
      Arrays carried =
          reverse_sweep(stepper, stepper.begin(replication.x), model_.steps, stride, [&](auto&) {
            stepper.observe(outputs);
            return stepper.seed(cotangent);
          });
      stepper.begin_vjp(std::move(carried), gradient);
    };
    // Both ways give the same bits, so it does no harm to remember which one works.
    const double values = model_.steps * record_values();
    if (values * sizeof(T) > kBytesPerStretch && values <= kBytesWithoutReplay && may_pack_) {
      try {
        sweep(model_.steps, true);
        return;
      } catch (const NoRoom&) {
        may_pack_ = false;
      }
    }
    sweep(stride(), false);
  }

  [[nodiscard]] double memory(bool differentiates) const override {
    const bool sweeps = differentiates && model_.programs.size() > kBeginVjp;
    double values = peak_values(model_.programs[kBegin]) + peak_values(model_.programs[kStep]);
    if (sweeps) {
      values +=
          peak_values(model_.programs[kStepVjp]) +
          sweep_memory(model_.steps, stride(), record_values(model_.state_count), record_values());
    }
    return values * sizeof(T);
  }

 private:
  struct TracedRun final : Run {
    TracedRun(const TracedSimulation& owner, const Replication& replication)
        : owner(owner),
          random(replication.random),
          threads(replication.threads),
          stepper(
              std::make_unique<Stepper<T>>(owner.model_, owner.isa_, *owner.pools_, replication)) {}

    int advance(int steps, Interrupt* interrupt) override {
      stepper->interrupt = interrupt;
      const int taken = std::min(steps, owner.model_.steps - t);
      for (const int last = t + taken; t < last; ++t) {
        Arrays next = state;  // A step that fails must leave the run as it was.
        stepper->forward(next, t);
        state.swap(next);
      }
      return taken;
    }

    void observe(std::span<double> outputs) const override { stepper->observe(outputs); }

    [[nodiscard]] std::unique_ptr<Run> clone(std::uint64_t number) const override {
      auto copy = std::make_unique<TracedRun>(
          owner, Replication{{}, random.clone(number), Exact(), threads});
      copy->stepper->take_over(*stepper);
      copy->state = state;
      copy->t = t;
      return copy;
    }

    const TracedSimulation& owner;
    Random random;
    int threads;
    std::unique_ptr<Stepper<T>> stepper;
    Arrays state;
    int t = 0;
  };

  /// In the first `arrays` of a record, with their padding.
  [[nodiscard]] double record_values(std::size_t arrays = SIZE_MAX) const {
    double values = 1.0;
    for (const std::size_t size : record_sizes(model_)) {
      if (arrays-- == 0) break;
      values += static_cast<double>(size + kLanes);
    }
    return values;
  }

  [[nodiscard]] int stride() const {
    const double state = record_values(model_.state_count) * sizeof(T);
    const double record = record_values() * sizeof(T);
    const double stretches = std::max(1.0, std::ceil(model_.steps * record / kBytesPerStretch));
    return std::max(checkpoint_stride(model_.steps, state, record),
                    static_cast<int>(std::ceil(model_.steps / stretches)));
  }

  TracedModel model_;
  mutable std::atomic<bool> may_pack_ = true;
  Isa isa_ = find_isa();
  std::shared_ptr<Pools> pools_ = std::make_shared<Pools>();
};

}  // namespace

std::unique_ptr<SteppedSimulation> traced_simulation(TracedModel model) {
  require_horizon(model.steps, 0);
  verify(model);
  if (model.single_precision) return std::make_unique<TracedSimulation<float>>(std::move(model));
  return std::make_unique<TracedSimulation<double>>(std::move(model));
}

}  // namespace simgrad::engine
