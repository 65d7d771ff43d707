cmake_minimum_required(VERSION 3.24)
project(torchot LANGUAGES CXX)

option(TORCHOT_WERROR "Treat compiler warnings as errors" OFF)
set(TORCHOT_CUDA AUTO CACHE STRING "Build the CUDA kernels: ON, OFF, or AUTO for when nvcc is found")
option(TORCHOT_SANITIZE "Build with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The native kernels use the vector types of GCC and Clang.")
endif()

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
  OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE)
find_package(nanobind CONFIG REQUIRED)

add_library(torchot_options INTERFACE)
target_include_directories(torchot_options INTERFACE csrc)
set(host_options -Wall -Wextra -Wshadow -fno-math-errno -fno-trapping-math)
if(TORCHOT_WERROR)
  list(APPEND host_options -Werror)
endif()
if(TORCHOT_SANITIZE)
  list(APPEND host_options -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(torchot_options INTERFACE -fsanitize=address,undefined)
endif()
target_compile_options(torchot_options INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${host_options}>")

add_subdirectory(csrc/cpu)

if(TORCHOT_CUDA STREQUAL "AUTO")
  include(CheckLanguage)
  check_language(CUDA)
endif()
if(TORCHOT_CUDA STREQUAL "AUTO" AND NOT CMAKE_CUDA_COMPILER)
  message(STATUS "No nvcc was found: building without the CUDA kernels")
elseif(TORCHOT_CUDA)
  # Every major architecture that this nvcc knows, and PTX for later ones. CUDAARCHS overrides it.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES all-major)
  endif()
  enable_language(CUDA)
  add_subdirectory(csrc/cuda)
endif()
