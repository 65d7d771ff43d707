import ctypes

from tests.emulation import _library


def test_each_library_has_its_own_shared_memory():
    """Two variants of a kernel name the same array at different sizes, so sharing it would overrun the smaller."""
    text = """
        inline char* memory() { static thread_local char array[SIZE]; return array; }
        extern "C" void* address() { return memory(); }"""
    addresses = set()
    for size in (8, 64):
        address = ctypes.CDLL(_library({"probe.cpp": text}, "probe.cpp", [f"-DSIZE={size}"])).address
        address.restype = ctypes.c_void_p
        addresses.add(address())
    assert len(addresses) == 2
