add_library(cuda_kernels OBJECT launch.cu)
set_target_properties(cuda_kernels PROPERTIES CUDA_STANDARD 17 CUDA_VISIBILITY_PRESET hidden)
target_link_libraries(cuda_kernels PRIVATE torchot_options)
target_compile_options(cuda_kernels PRIVATE --threads=0 -ftz=true)
if(TORCHOT_WERROR)  # a register spill fails the build too
  target_compile_options(cuda_kernels PRIVATE --Werror=all-warnings -Xptxas=--warn-on-spills,--warning-as-error)
endif()

# The runtime is linked statically, so the module loads whichever CUDA torch was built for.
find_package(CUDAToolkit REQUIRED)
nanobind_add_module(_cuda NB_SUPPRESS_WARNINGS ../bindings/cuda.cpp)
target_link_libraries(_cuda PRIVATE torchot_options cuda_kernels CUDA::cudart_static)
target_link_options(_cuda PRIVATE $<$<PLATFORM_ID:Linux>:LINKER:--exclude-libs,ALL>)
install(TARGETS _cuda LIBRARY DESTINATION torchot)
