// The usual case of an event model's draw: one number, from valid arguments. It is written against
// Python's own interface, as draws are a hot path. simgrad/_backends/event/random.py does the rest.
#include <array>
#include <cmath>
#include <new>

#include "scalar.hpp"
#include "simgrad/variates.hpp"

namespace simgrad::bindings {
namespace {

constexpr std::size_t kMaxArguments = 4;

/// The number that a distribution's function transforms.
enum class Variate : std::uint8_t { kUniform, kExponential, kLogExponential, kNormal };

/// What a draw needs of one record in simgrad/_backends/common/distributions.py.
struct Sampler {
  /// `function(arithmetic, variate, *arguments)`, or None for the variate itself.
  py::object function;
  py::object arithmetic;
  Variate variate;
  /// Each argument's least and greatest value. A least value of NaN is the argument before it.
  std::vector<std::pair<double, double>> ranges;
  bool takes_scalars;

  bool accepts(PyObject* const* arguments, std::size_t count) const {
    if (count != ranges.size()) return false;
    double before = 0.0;
    for (std::size_t i = 0; i < count; ++i) {
      const Operand given(arguments[i]);
      const auto [least, most] = ranges[i];
      if (!given.is_number || (given.scalar != nullptr && !takes_scalars)) return false;
      if (!(given.value >= (std::isnan(least) ? before : least) && given.value <= most)) {
        return false;
      }
      before = given.value;
    }
    return true;
  }
};

struct Sequence {
  PyObject head;
  Variates variates;
  bool has_drawn;
};

// These live as long as the process.
PyObject* samplers = nullptr;
PyObject* uniform_type = nullptr;

double next_uniform(PyObject* self) {
  auto& sequence = *reinterpret_cast<Sequence*>(self);
  sequence.has_drawn = true;
  return sequence.variates.uniform();
}

PyObject* sampled(const Sampler& sampler, double u, PyObject* const* arguments) {
  double variate = u;
  if (sampler.variate == Variate::kExponential) variate = -std::log(u);
  if (sampler.variate == Variate::kLogExponential) variate = std::log(-std::log(u));
  if (sampler.variate == Variate::kNormal) variate = detail::normal_quantile(u);
  auto made = py::reinterpret_steal<py::object>(PyFloat_FromDouble(variate));
  if (made && !sampler.function.is_none()) {
    std::array<PyObject*, 2 + kMaxArguments> all = {sampler.arithmetic.ptr(), made.ptr()};
    std::copy_n(arguments, sampler.ranges.size(), all.begin() + 2);
    made = py::reinterpret_steal<py::object>(
        PyObject_Vectorcall(sampler.function.ptr(), all.data(), 2 + sampler.ranges.size(), {}));
  }
  // A comparison with a standard uniform draw has a smoothing rule of its own.
  if (made && PyFloat_CheckExact(made.ptr()) != 0 && PyFloat_AS_DOUBLE(made.ptr()) == u &&
      reports_comparisons()) {
    return PyObject_CallOneArg(uniform_type, made.ptr());
  }
  return made.release().ptr();
}

/// `_draw(distribution, size, name, *arguments)`. Any other case goes on to `_draw_in_general`.
PyObject* draw(PyObject* self, PyObject* const* given, Py_ssize_t count) {
  if (count >= 3 && given[1] == Py_None && given[2] == Py_None) {
    if (PyObject* const entry = PyDict_GetItem(samplers, given[0])) {
      const auto& sampler = *static_cast<const Sampler*>(PyCapsule_GetPointer(entry, nullptr));
      if (sampler.accepts(given + 3, count - 3)) {
        return sampled(sampler, next_uniform(self), given + 3);
      }
    }
  }
  const auto general =
      py::reinterpret_steal<py::object>(PyObject_GetAttrString(self, "_draw_in_general"));
  return general ? PyObject_Vectorcall(general.ptr(), given, count, nullptr) : nullptr;
}

/// `random(size, name)`. Without arguments it costs less than a call of a Python function.
PyObject* random(PyObject* self, PyObject* const* given, Py_ssize_t count, PyObject* keywords) {
  if (count > 0 || keywords != nullptr) {
    const auto general = py::reinterpret_steal<py::object>(PyObject_GetAttrString(self, "_random"));
    return general ? PyObject_Vectorcall(general.ptr(), given, count, keywords) : nullptr;
  }
  const auto made = py::reinterpret_steal<py::object>(PyFloat_FromDouble(next_uniform(self)));
  if (made && reports_comparisons()) return PyObject_CallOneArg(uniform_type, made.ptr());
  return made.inc_ref().ptr();
}

PyObject* uniform(PyObject* self, PyObject* const* /*given*/, Py_ssize_t /*count*/) {
  return PyFloat_FromDouble(next_uniform(self));
}

PyObject* has_drawn(PyObject* self, void* /*closure*/) {
  return PyBool_FromLong(static_cast<long>(reinterpret_cast<Sequence*>(self)->has_drawn));
}

/// `__init__(seed, name)`.
int start(PyObject* self, PyObject* arguments, PyObject* /*keywords*/) {
  PyObject* given = nullptr;
  const char* name = nullptr;
  if (PyArg_ParseTuple(arguments, "Os", &given, &name) == 0) return -1;
  const auto whole = py::reinterpret_steal<py::object>(PyNumber_Index(given));
  const std::uint64_t seed = whole ? PyLong_AsUnsignedLongLong(whole.ptr()) : 0;
  if (PyErr_Occurred() != nullptr) return -1;
  new (&reinterpret_cast<Sequence*>(self)->variates) Variates(seed, name);
  return 0;
}

template <double (*kFunction)(double, double)>
PyObject* of_two_numbers(PyObject* /*module*/, PyObject* const* given, Py_ssize_t count) {
  if (count != 2) return PyErr_Format(PyExc_TypeError, "this takes two numbers");
  const double first = PyFloat_AsDouble(given[0]);
  const double second = PyFloat_AsDouble(given[1]);
  return PyErr_Occurred() == nullptr ? PyFloat_FromDouble(kFunction(first, second)) : nullptr;
}

py::object new_type(PyType_Spec spec, PyObject* base) {
  auto type = py::reinterpret_steal<py::object>(PyType_FromSpecWithBases(&spec, base));
  if (!type) throw py::error_already_set();
  return type;
}

void add_sampler(const py::str& name, py::object function, py::object arithmetic,
                 const std::string& variate, std::vector<std::pair<double, double>> ranges,
                 bool takes_scalars) {
  if (ranges.size() > kMaxArguments) throw py::value_error("a draw has too many arguments");
  auto sampler =
      std::make_unique<Sampler>(Sampler{std::move(function), std::move(arithmetic),
                                        Variate::kUniform, std::move(ranges), takes_scalars});
  if (variate == "exponential") sampler->variate = Variate::kExponential;
  if (variate == "log_exponential") sampler->variate = Variate::kLogExponential;
  if (variate == "normal") sampler->variate = Variate::kNormal;
  py::handle{samplers}[name] =
      py::capsule(sampler.release(), [](void* own) { delete static_cast<Sampler*>(own); });
}

}  // namespace

void bind_random_stream(py::module_& module) {
  static std::array<PyGetSetDef, 2> properties = {{{"_has_drawn", has_drawn, {}, {}, {}}, {}}};
  static std::array methods = {fast_method("_draw", draw), fast_method("_uniform", uniform),
                               fast_method("random", random, METH_KEYWORDS), PyMethodDef{}};
  std::array slots = {slot(Py_tp_init, start), slot(Py_tp_getset, properties.data()),
                      slot(Py_tp_methods, methods.data()), PyType_Slot{}};
  module.attr("UniformSequence") = new_type(
      {"simgrad._core.UniformSequence", sizeof(Sequence), 0, Py_TPFLAGS_BASETYPE, slots.data()},
      nullptr);
  uniform_type = new_type({"simgrad._core.Uniform", 0, 0, 0, &slots.back()},
                          reinterpret_cast<PyObject*>(&PyFloat_Type))
                     .release()
                     .ptr();
  module.attr("Uniform") = py::handle(uniform_type);
  samplers = py::dict().release().ptr();
  module.def("add_sampler", &add_sampler);
  module.def("normal_quantile", &detail::normal_quantile);
  static std::array quantiles = {
      fast_method("gamma_quantile", of_two_numbers<detail::gamma_quantile>),
      fast_method("gamma_quantile_derivative", of_two_numbers<detail::gamma_quantile_derivative>),
      fast_method("poisson_quantile", of_two_numbers<detail::poisson_quantile>),
      fast_method("poisson_place", of_two_numbers<detail::poisson_place>), PyMethodDef{}};
  if (PyModule_AddFunctions(module.ptr(), quantiles.data()) != 0) throw py::error_already_set();
  module.def("binomial_quantile", &detail::binomial_quantile);
  module.def("binomial_place", &detail::binomial_place);
}

}  // namespace simgrad::bindings
