"""How many bytes an instruction reads or writes, from binutils' disassembler. Only on x86-64."""

import platform
import re
import tempfile

from .. import symbols

WIDTHS = {"BYTE": 1, "WORD": 2, "DWORD": 4, "QWORD": 8, "XMMWORD": 16, "YMMWORD": 32, "ZMMWORD": 64}
OPERAND = re.compile(rf"^ *([0-9a-f]+):\t.*?\b({'|'.join(WIDTHS)}) PTR")

# Each is padded with no-ops, so that what follows it cannot swallow the start of the next.
ROOM, NO_OP = 32, b"\x90"


def of_instructions(codes: set[bytes]) -> dict[bytes, int]:
    """Each starts with its instruction. Those that have no plain width are left out."""
    at = {index * ROOM: code for index, code in enumerate(codes)}
    if not at or platform.machine() != "x86_64":
        return {}
    with tempfile.NamedTemporaryFile() as file:
        file.write(b"".join(code.ljust(ROOM, NO_OP) for code in at.values()))
        file.flush()
        lines = symbols.ask(["objdump", "-D", "-bbinary", "-mi386:x86-64", "-Mintel", file.name])
    found = ((int(each[1], 16), each[2]) for each in map(OPERAND.match, lines) if each)
    return {at[start]: WIDTHS[word] for start, word in found if start in at}
