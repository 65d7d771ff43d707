# What every native module shares: the language, nanobind, and the target torchot_options.
option(TORCHOT_WERROR "Treat compiler warnings as errors" OFF)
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
target_include_directories(torchot_options INTERFACE ${CMAKE_CURRENT_LIST_DIR})
set(host_options -Wall -Wextra -Wshadow -fno-math-errno -fno-trapping-math)
if(TORCHOT_WERROR)
  list(APPEND host_options -Werror)
endif()
if(TORCHOT_SANITIZE)
  list(APPEND host_options -O1 -g1 -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(torchot_options INTERFACE -fsanitize=address,undefined)
endif()
target_compile_options(torchot_options INTERFACE "$<$<COMPILE_LANGUAGE:CXX>:${host_options}>")
