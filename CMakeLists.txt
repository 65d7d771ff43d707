# Only the CPU kernels are built. Those for CUDA are compiled at run time.
cmake_minimum_required(VERSION 3.24)
project(torchot LANGUAGES CXX)

include(csrc/options.cmake)
add_subdirectory(csrc/cpu)
