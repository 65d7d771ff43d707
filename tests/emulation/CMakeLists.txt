# The CUDA module's own sources, built for the host. It is never installed.
cmake_minimum_required(VERSION 3.24)
project(torchot_emulation LANGUAGES CXX)
set(source_root ${CMAKE_CURRENT_SOURCE_DIR}/../..)
include(${source_root}/csrc/options.cmake)

set_source_files_properties(${source_root}/csrc/cuda/launch.cu PROPERTIES LANGUAGE CXX)
nanobind_add_module(_cuda NOMINSIZE NB_SUPPRESS_WARNINGS
  runtime.cpp ${source_root}/csrc/cuda/launch.cu ${source_root}/csrc/bindings/cuda.cpp)
target_include_directories(_cuda PRIVATE .)
target_link_libraries(_cuda PRIVATE torchot_options)
# Fortified longjmp refuses to change stacks; shared memory is cast freely, as on a device.
target_compile_options(_cuda PRIVATE -O1 -U_FORTIFY_SOURCE -fno-strict-aliasing)
