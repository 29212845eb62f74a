// The eager scalar's arithmetic. It is written against Python's own interface, as a call through
// pybind11 costs several times the operation. simgrad/_backends/event/scalar.py adds the rest.
#include "scalar.hpp"

#include <array>
#include <cmath>
#include <utility>

#include "events/eager_tape.hpp"

namespace simgrad::bindings {

using events::EagerTape;

struct Scalar {
  PyObject head;
  double value;
  EagerTape::Place place;
  std::uint64_t generation;
};

namespace {

/// A tape with what Python adds. `compare(holds, larger, smaller)` makes a comparison's result.
struct Recording {
  EagerTape tape;
  py::object compare;
  bool is_open = false;
};

PyTypeObject* scalar_type = nullptr;
thread_local Recording* open_recording = nullptr;

Scalar* as_scalar(PyObject* object) {
  const bool is_scalar = PyObject_TypeCheck(object, scalar_type) != 0;
  return is_scalar ? reinterpret_cast<Scalar*>(object) : nullptr;
}

/// The tape that `scalar` is on. If that cannot take more, it is null, and the error is set.
EagerTape* tape_of(const Scalar& scalar) {
  Recording* const recording = open_recording;
  if (recording == nullptr || recording->tape.generation() != scalar.generation) {
    PyErr_SetString(PyExc_ValueError,
                    "this number is from another replication or thread.\n"
                    "Keep nothing between calls, or keep its events.value(...).");
    return nullptr;
  }
  if (recording->tape.is_full()) {
    PyErr_SetString(PyExc_ValueError,
                    "a replication may take 50 million operations on its parameters.\n"
                    "Check that its loops end, or make it shorter.");
    return nullptr;
  }
  return &recording->tape;
}

PyObject* make(PyTypeObject* type, double value, EagerTape::Place place, const EagerTape& tape) {
  PyObject* const object = type->tp_alloc(type, 0);
  if (object != nullptr) {
    auto* const scalar = reinterpret_cast<Scalar*>(object);
    scalar->value = value;
    scalar->place = place;
    scalar->generation = tape.generation();
  }
  return object;
}

/// `value`, with these derivatives by `a` and by `b`, which may be null.
PyObject* result(double value, double by_a, Scalar& a, double by_b = 0.0, Scalar* b = nullptr) {
  EagerTape* const tape = tape_of(a);
  if (tape == nullptr || (b != nullptr && tape_of(*b) == nullptr)) return nullptr;
  try {
    const auto place = b != nullptr  ? tape->record(by_a, a.place, by_b, b->place)
                       : by_a == 1.0 ? a.place  // NOLINT(*-nested-conditional-operator)
                                     : tape->record(by_a, a.place);
    return make(Py_TYPE(&a.head), value, place, *tape);
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

enum class Operation : std::uint8_t { kAdd, kSubtract, kMultiply, kDivide };

template <Operation kOperation>
[[gnu::flatten]] PyObject* binary(PyObject* left, PyObject* right) {
  const Operand a(left);
  const Operand b(right);
  if (!a.is_number || !b.is_number) Py_RETURN_NOTIMPLEMENTED;
  const auto give = [&](double value, double by_a, double by_b) {
    return a.scalar != nullptr ? result(value, by_a, *a.scalar, by_b, b.scalar)
                               : result(value, by_b, *b.scalar);
  };
  if constexpr (kOperation == Operation::kAdd) return give(a.value + b.value, 1.0, 1.0);
  if constexpr (kOperation == Operation::kSubtract) return give(a.value - b.value, 1.0, -1.0);
  if constexpr (kOperation == Operation::kMultiply)
    return give(a.value * b.value, b.value, a.value);
  if (b.value == 0.0) return PyErr_Format(PyExc_ZeroDivisionError, "float division by zero");
  const double ratio = a.value / b.value;
  return give(ratio, 1.0 / b.value, -ratio / b.value);
}

Scalar& own(PyObject* self) { return *reinterpret_cast<Scalar*>(self); }

PyObject* negative(PyObject* self) { return result(-own(self).value, -1.0, own(self)); }

PyObject* absolute(PyObject* self) {
  const double x = own(self).value;
  return result(std::abs(x), x == 0.0 ? 0.0 : std::copysign(1.0, x), own(self));
}

int is_nonzero(PyObject* self) { return own(self).value != 0.0 ? 1 : 0; }

Py_hash_t hash(PyObject* self) {
  const auto plain = py::reinterpret_steal<py::object>(PyFloat_FromDouble(own(self).value));
  return plain ? PyObject_Hash(plain.ptr()) : -1;
}

PyObject* plain_compare(double a, double b, int relation) { Py_RETURN_RICHCOMPARE(a, b, relation); }

PyObject* compare(PyObject* self, PyObject* other, int relation) {
  const Operand b(other);
  if (!b.is_number) Py_RETURN_NOTIMPLEMENTED;
  PyObject* const holds = plain_compare(own(self).value, b.value, relation);
  if (!reports_comparisons() || relation == Py_EQ || relation == Py_NE) return holds;
  const bool is_larger = relation == Py_GT || relation == Py_GE;
  const std::array arguments = {holds, is_larger ? self : other, is_larger ? other : self};
  PyObject* const made =
      PyObject_Vectorcall(open_recording->compare.ptr(), arguments.data(), 3, nullptr);
  Py_DECREF(holds);
  return made;
}

PyObject* value_of_scalar(PyObject* self, void* /*closure*/) {
  return PyFloat_FromDouble(own(self).value);
}

/// `chain(value, derivative)`: a function of this scalar.
PyObject* chain(PyObject* self, PyObject* const* arguments, Py_ssize_t count) {
  if (count != 2) return PyErr_Format(PyExc_TypeError, "chain takes a value and a derivative");
  const double value = PyFloat_AsDouble(arguments[0]);
  const double derivative = PyFloat_AsDouble(arguments[1]);
  if (PyErr_Occurred() != nullptr) return nullptr;
  if (derivative != 0.0) return result(value, derivative, own(self));
  // Left off the tape, a derivative of 0 stays 0 where that of this scalar is NaN.
  EagerTape* const tape = tape_of(own(self));
  return tape != nullptr ? make(Py_TYPE(self), value, tape->constant(), *tape) : nullptr;
}

py::object make_scalar_type() {
  static std::array<PyGetSetDef, 2> properties = {{{"value", value_of_scalar, {}, {}, {}}, {}}};
  static std::array methods = {fast_method("chain", chain), PyMethodDef{}};
  std::array slots = {slot(Py_nb_add, binary<Operation::kAdd>),
                      slot(Py_nb_subtract, binary<Operation::kSubtract>),
                      slot(Py_nb_multiply, binary<Operation::kMultiply>),
                      slot(Py_nb_true_divide, binary<Operation::kDivide>),
                      slot(Py_nb_negative, negative),
                      slot(Py_nb_absolute, absolute),
                      slot(Py_nb_bool, is_nonzero),
                      slot(Py_tp_hash, hash),
                      slot(Py_tp_richcompare, compare),
                      slot(Py_tp_getset, properties.data()),
                      slot(Py_tp_methods, methods.data()),
                      PyType_Slot{}};
  PyType_Spec spec = {"simgrad._core.Scalar", sizeof(Scalar), 0,
                      Py_TPFLAGS_BASETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION, slots.data()};
  PyObject* const type = PyType_FromSpec(&spec);  // Kept for good, as `scalar_type`.
  if (type == nullptr) throw py::error_already_set();
  scalar_type = reinterpret_cast<PyTypeObject*>(type);
  return py::reinterpret_borrow<py::object>(type);
}

py::object checked(PyObject* made) {
  if (made == nullptr) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(made);
}

/// Calls `job(parameters)` with the recording open.
py::object record(Recording& self, const py::type& kind, const std::vector<double>& x,
                  const py::function& job) {
  auto* const type = reinterpret_cast<PyTypeObject*>(kind.ptr());
  require(PyType_IsSubtype(type, scalar_type) != 0, "the parameters' type must be a Scalar");
  require(!self.is_open, "the tape is in use");
  self.tape.begin(x.size());
  py::list parameters;
  for (std::size_t i = 0; i < x.size(); ++i) {
    parameters.append(checked(make(type, x[i], static_cast<EagerTape::Place>(i), self.tape)));
  }
  Recording* const outer = std::exchange(open_recording, &self);
  self.is_open = true;
  PyObject* const found = PyObject_CallOneArg(job.ptr(), parameters.ptr());
  self.is_open = false;
  open_recording = outer;
  return checked(found);
}

/// The row of a plain number is zero.
py::array_t<double> jacobian(Recording& self, const py::list& outputs) {
  std::vector<EagerTape::Place> places;
  for (const py::handle output : outputs) {
    const Scalar* const scalar = as_scalar(output.ptr());
    require(scalar == nullptr || scalar->generation == self.tape.generation(),
            "an output is from another replication.\nKeep nothing between calls.");
    places.push_back(scalar != nullptr ? scalar->place : self.tape.constant());
  }
  return to_array(self.tape.jacobian(places));
}

}  // namespace

Operand::Operand(PyObject* object) {
  if (PyFloat_CheckExact(object) == 0 && (scalar = as_scalar(object)) != nullptr) {  // NOLINT
    value = scalar->value;
  } else if (PyFloat_Check(object) != 0) {
    value = PyFloat_AS_DOUBLE(object);
  } else if (PyLong_Check(object) != 0) {
    value = PyLong_AsDouble(object);
    is_number = value != -1.0 || PyErr_Occurred() == nullptr;
    if (!is_number) PyErr_Clear();
  } else {
    is_number = false;
  }
}

bool reports_comparisons() {
  return open_recording != nullptr && !open_recording->compare.is_none();
}

void bind_scalar(py::module_& module) {
  bind_random_stream(module);
  module.attr("Scalar") = make_scalar_type();
  py::classh<Recording>(module, "EventTape")
      .def(py::init([](py::object compare) {
        auto made = std::make_unique<Recording>();
        made->compare = std::move(compare);
        return made;
      }))
      .def("record", &record)
      .def("jacobian", &jacobian);
}

}  // namespace simgrad::bindings
