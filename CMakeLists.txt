cmake_minimum_required(VERSION 3.24)
project(simgrad LANGUAGES CXX)

option(SIMGRAD_PYTHON "Build the Python extension" ${SKBUILD})
option(SIMGRAD_TESTS "Build the C++ tests" OFF)
option(SIMGRAD_UNITY "Build related sources as one unit" ON)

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
add_compile_options(-Wall -Wextra -ffp-contract=off -fno-math-errno)
# Every taped operation looks up its thread's stack, which descriptors make nearly free.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-mtls-dialect=gnu2 SIMGRAD_HAS_TLS_DESCRIPTORS)
if(SIMGRAD_HAS_TLS_DESCRIPTORS)
  add_compile_options(-mtls-dialect=gnu2)
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/src/*.cpp)
list(FILTER sources EXCLUDE REGEX "kernel/kernel\\.cpp$")
add_library(simgrad STATIC ${sources})
add_library(simgrad::simgrad ALIAS simgrad)
target_include_directories(simgrad PUBLIC cpp/include PRIVATE cpp/src)
# One unit lets the rules of the road inline into each other, and parses Adept once.
set_target_properties(simgrad PROPERTIES UNITY_BUILD ${SIMGRAD_UNITY} UNITY_BUILD_MODE GROUP)
file(GLOB city CONFIGURE_DEPENDS cpp/src/traffic/city/*.cpp)
set_source_files_properties(${city} PROPERTIES UNITY_GROUP city)
target_compile_features(simgrad PUBLIC cxx_std_20)
target_link_libraries(simgrad PUBLIC simgrad_adept Threads::Threads)

# Builds the kernels once more, for one instruction set. Further arguments are compiler flags.
function(simgrad_add_kernels isa)
  add_library(kernels_${isa} OBJECT cpp/src/traffic/kernel/kernel.cpp)
  target_include_directories(kernels_${isa} PRIVATE cpp/src)
  target_link_libraries(kernels_${isa} PRIVATE simgrad_xsimd)
  target_compile_definitions(kernels_${isa} PRIVATE SIMGRAD_ISA=${isa} SIMGRAD_ISA_NAME="${isa}")
  target_compile_options(kernels_${isa} PRIVATE ${ARGN})
  target_sources(simgrad PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

simgrad_add_kernels(scalar -DSIMGRAD_SCALAR -fno-tree-vectorize)
simgrad_add_kernels(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(simgrad PRIVATE SIMGRAD_X86)
  simgrad_add_kernels(avx2 -mavx2 -mfma)
  # GCC 12 warns about its own intrinsics.
  simgrad_add_kernels(avx512 -mavx512f -mavx512cd -mavx512dq -mfma
                      $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
endif()

if(SIMGRAD_PYTHON)
  find_package(pybind11 3 CONFIG REQUIRED)
  file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${bindings})
  target_include_directories(_core PRIVATE cpp/src)
  target_link_libraries(_core PRIVATE simgrad)
  install(TARGETS _core DESTINATION simgrad)
endif()

if(SIMGRAD_TESTS)
  simgrad_require(doctest doctest/doctest.h)
  file(GLOB tests CONFIGURE_DEPENDS tests/cpp/*.cpp)
  add_executable(simgrad_tests ${tests})
  target_include_directories(simgrad_tests PRIVATE cpp/src)
  target_include_directories(simgrad_tests SYSTEM PRIVATE "${doctest_INCLUDE_DIR}")
  target_link_libraries(simgrad_tests PRIVATE simgrad)
  enable_testing()
  add_test(NAME core COMMAND simgrad_tests)
endif()
