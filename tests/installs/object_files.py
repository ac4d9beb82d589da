"""The symbols that a 64-bit object file needs from elsewhere."""

import struct


def undefined_symbols(code):
    names, symbols = {b"\x7fELF": _elf, b"\xcf\xfa\xed\xfe": _mach_o}[code[:4]](code)
    return {names[start:].partition(b"\0")[0].decode() for start, section in symbols if start and not section}


def _elf(code):
    (start,), (count,) = struct.unpack_from("<Q", code, 40), struct.unpack_from("<H", code, 60)
    sections = list(struct.iter_unpack("<4xI16xQQI20x", code[start : start + 64 * count]))
    _, offset, size, link = next(section for section in sections if section[0] == 2)  # SHT_SYMTAB
    return code[sections[link][1] :], struct.iter_unpack("<I2xH16x", code[offset : offset + size])


def _mach_o(code):
    start = 32
    while (command := struct.unpack_from("<II", code, start))[0] != 2:  # LC_SYMTAB
        start += command[1]
    offset, count, names = struct.unpack_from("<III", code, start + 8)
    return code[names:], struct.iter_unpack("<IxB10x", code[offset : offset + 16 * count])
