// What the random streams of event models need to know of their scalars.
#pragma once

#include "bindings.hpp"

namespace simgrad::bindings {

struct Scalar;

/// A Python object, read as a scalar or as a plain number.
struct Operand {
  explicit Operand(PyObject* object);

  Scalar* scalar = nullptr;
  double value = 0.0;
  bool is_number = true;
};

/// Whether this thread's open recording hands its comparisons to Python.
bool reports_comparisons();

template <class Function>
PyType_Slot slot(int number, Function* function) {
  return {number, reinterpret_cast<void*>(function)};
}

/// Python's table of methods has one type for functions of every calling convention.
template <class Function>
PyMethodDef fast_method(const char* name, Function* function, int flags = 0) {
  return {name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function)),
          METH_FASTCALL | flags, nullptr};
}

void bind_random_stream(py::module_& module);

}  // namespace simgrad::bindings
