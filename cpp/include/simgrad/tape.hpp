// Adept's tape, scoped so that one recording can be made inside another.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "simgrad/scalar.hpp"

namespace simgrad {

/// Makes a stack the active one of this thread, and gives the previous one back afterwards.
/// Every `Active` made in the scope must die in it.
class TapeScope {
 public:
  explicit TapeScope(adept::Stack& stack) : outer_(adept::active_stack()), stack_(stack) {
    if (outer_ != nullptr) outer_->deactivate();
    stack_.activate();
  }
  TapeScope(const TapeScope&) = delete;
  TapeScope& operator=(const TapeScope&) = delete;
  TapeScope(TapeScope&&) = delete;
  TapeScope& operator=(TapeScope&&) = delete;
  ~TapeScope() {  // NOLINT(bugprone-exception-escape): activate throws only if another is active
    stack_.deactivate();
    if (outer_ != nullptr) outer_->activate();
  }

 private:
  adept::Stack* outer_;
  adept::Stack& stack_;
};

inline std::vector<Active> make_active(std::span<const double> values) {
  std::vector<Active> active(values.begin(), values.end());
  return active;
}

/// Tapes `function(span<const Active>) -> Active` operation by operation, writes its gradient at
/// `x` and returns its value.
template <class Function>
double taped_gradient(adept::Stack& stack, std::span<const double> x, std::span<double> gradient,
                      Function&& function) {
  const TapeScope scope(stack);
  const std::vector<Active> inputs = make_active(x);
  stack.new_recording();
  const Active output = function(std::span<const Active>(inputs));
  output.set_gradient(1.0);
  stack.compute_adjoint();
  for (std::size_t i = 0; i < inputs.size(); ++i) gradient[i] = inputs[i].get_gradient();
  return output.value();
}

}  // namespace simgrad
