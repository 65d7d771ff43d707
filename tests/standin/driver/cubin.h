// What the driver needs to know of a cubin, which is an ELF file.
#pragma once

#include <elf.h>

#include <cstring>
#include <string>

namespace standin {

class Cubin {
 public:
  static bool is_cubin(const void* image) { return !strncmp(static_cast<const char*>(image), ELFMAG, SELFMAG); }

  // The driver is given no length, so this keeps the image up to the end of its table of sections, which follows them.
  explicit Cubin(const void* image) {
    Elf64_Ehdr given;
    memcpy(&given, image, sizeof given);
    bytes.assign(static_cast<const char*>(image), given.e_shoff + given.e_shnum * sizeof(Elf64_Shdr));
  }

  // The second byte of the flags holds it from version 8 of the format, and the first before that.
  int architecture() const { return header().e_flags >> (header().e_ident[EI_ABIVERSION] >= 8 ? 8 : 0) & 0xff; }

  // The registers of each thread, or zero if the cubin does not say.
  int registers(const std::string& entry) const {
    constexpr uint8_t kSizedFormat = 4, kRegisterCount = 0x2f;
    for (int index = 0; index < header().e_shnum; ++index) {
      const Elf64_Shdr info = section(index);
      if (text(header().e_shstrndx, info.sh_name) != ".nv.info") continue;
      const Elf64_Shdr symbols = section(info.sh_link);
      // Each record is a format, an attribute, and two bytes that hold either a value or the size of what follows.
      for (uint64_t at = info.sh_offset; at < info.sh_offset + info.sh_size;) {
        const bool is_sized = read<uint8_t>(at) == kSizedFormat;
        if (is_sized && read<uint8_t>(at + 1) == kRegisterCount) {
          const auto symbol = read<Elf64_Sym>(symbols.sh_offset + read<uint32_t>(at + 4) * sizeof(Elf64_Sym));
          if (text(symbols.sh_link, symbol.st_name) == entry) return read<uint32_t>(at + 8);
        }
        at += 4 + (is_sized ? read<uint16_t>(at + 2) : 0);
      }
    }
    return 0;
  }

  std::string bytes;

 private:
  template <class Record>
  Record read(uint64_t offset) const {
    Record record{};
    bytes.copy(reinterpret_cast<char*>(&record), sizeof record, offset);
    return record;
  }

  Elf64_Ehdr header() const { return read<Elf64_Ehdr>(0); }
  Elf64_Shdr section(int index) const { return read<Elf64_Shdr>(header().e_shoff + index * sizeof(Elf64_Shdr)); }
  std::string text(int table, uint64_t offset) const { return bytes.c_str() + section(table).sh_offset + offset; }
};

}  // namespace standin
