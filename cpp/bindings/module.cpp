#include "bindings.hpp"

PYBIND11_MODULE(_core, module) {
  simgrad::bindings::bind_simulation(module);
  simgrad::bindings::bind_city_tables(module);
  simgrad::bindings::bind_traffic(module);
}
