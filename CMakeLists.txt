cmake_minimum_required(VERSION 3.24...3.31)
file(STRINGS python/simgrad/_version.py version REGEX "__version__")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(simgrad VERSION ${version} LANGUAGES CXX)

option(SIMGRAD_PYTHON "Build the Python extension" OFF)
option(SIMGRAD_TESTS "Build the C++ tests" OFF)
option(SIMGRAD_UNITY "Build related sources as one unit" ON)
set(SIMGRAD_SANITIZE "" CACHE STRING "Sanitizers, as in address,undefined or thread")

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

if(SIMGRAD_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
endif()
include(third_party/dependencies.cmake)

# A replay must repeat its run bit for bit, so the compiler may not fuse operations in one copy of
# a kernel and not in another.
add_compile_options(-ffp-contract=off -fno-math-errno)
add_compile_options(-Wall -Wextra)
# Every taped operation looks up its thread's stack, which descriptors make nearly free.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-mtls-dialect=gnu2 SIMGRAD_TLS_DESCRIPTORS)
if(SIMGRAD_TLS_DESCRIPTORS)
  add_compile_options(-mtls-dialect=gnu2)
endif()

if(SIMGRAD_SANITIZE)
  add_compile_options(-fsanitize=${SIMGRAD_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${SIMGRAD_SANITIZE})
endif()

file(GLOB core CONFIGURE_DEPENDS cpp/src/core/*.cpp)
add_library(simgrad STATIC ${core})
add_library(simgrad::simgrad ALIAS simgrad)
target_include_directories(simgrad PUBLIC cpp/include PRIVATE cpp/src)
target_compile_features(simgrad PUBLIC cxx_std_20)
target_compile_options(simgrad INTERFACE -ffp-contract=off)
target_link_libraries(simgrad PUBLIC simgrad_adept Threads::Threads)

if(SIMGRAD_PYTHON OR SIMGRAD_TESTS)
  include(cmake/models.cmake)
endif()

if(SIMGRAD_PYTHON)
  find_package(pybind11 3 CONFIG REQUIRED)
  file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${bindings})
  # One unit instantiates pybind11's templates once, which halves the time that these take.
  # The bindings that an event model calls for each operation stay apart.
  set_target_properties(_core PROPERTIES UNITY_BUILD ${SIMGRAD_UNITY} UNITY_BUILD_MODE GROUP)
  list(FILTER bindings EXCLUDE REGEX "/(scalar|random_stream|without_openmp).cpp$")
  set_source_files_properties(${bindings} PROPERTIES UNITY_GROUP bindings)
  target_link_libraries(_core PRIVATE simgrad_models)
  target_link_options(_core PRIVATE $<$<PLATFORM_ID:Linux>:LINKER:--as-needed>)
  install(TARGETS _core DESTINATION simgrad)
  install(DIRECTORY bench/peers DESTINATION simgrad/_bench FILES_MATCHING PATTERN "*.py")
endif()

if(SIMGRAD_TESTS)
  simgrad_require(doctest doctest/doctest.h)
  file(GLOB tests CONFIGURE_DEPENDS tests/cpp/*.cpp)
  add_executable(simgrad_tests ${tests})
  # Optimising the tests would take a minute and save seconds. The libraries stay optimised.
  target_compile_options(simgrad_tests PRIVATE -O0)
  set_target_properties(simgrad_tests PROPERTIES
    UNITY_BUILD ${SIMGRAD_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(simgrad_tests PRIVATE cpp/src)
  target_include_directories(simgrad_tests SYSTEM PRIVATE "${doctest_INCLUDE_DIR}")
  target_link_libraries(simgrad_tests PRIVATE simgrad_models)
  add_executable(restock examples/restock.cpp)
  target_link_libraries(restock PRIVATE simgrad)
  add_subdirectory(examples/embed EXCLUDE_FROM_ALL)  # For the linter.
  enable_testing()
  add_test(NAME core COMMAND simgrad_tests)
  add_test(NAME example COMMAND restock)
endif()

include(cmake/install.cmake)
