"""Drives a server through libnbd, with its client-side checks turned off.

The socket is the argument. The exports are "disk", of 40 MiB and all hole, and
"ro", which is read-only.
"""

import sys
from collections.abc import Callable

import nbd

MIB = 1 << 20
SIZE = 40 * MIB
ALLOCATION = nbd.CONTEXT_BASE_ALLOCATION


def connect(export: str, structured: bool = True, old_flags: int | None = None) -> nbd.NBD:
    handle = nbd.NBD()
    handle.set_export_name(export)
    handle.set_strict_mode(0)
    handle.set_request_structured_replies(structured)
    if old_flags is not None:
        handle.set_handshake_flags(old_flags)
    handle.add_meta_context(ALLOCATION)
    handle.connect_unix(sys.argv[1])
    return handle


def refused(errno: str, call: Callable[..., object], *args: object) -> None:
    try:
        call(*args)
    except nbd.Error as error:
        assert error.errno == errno, (args[-2:], error)
    else:
        raise AssertionError(f"{call} succeeded with {args[-2:]}")


def extents(handle: nbd.NBD, length: int, offset: int, flags: int = 0) -> list[int]:
    found: list[int] = []
    handle.block_status(length, offset, lambda _, __, entries, ___: found.extend(entries), flags)
    return found


for structured in (True, False):
    disk = connect("disk", structured)
    assert disk.can_multi_conn() and disk.can_fua() and disk.can_trim() and disk.can_zero() and disk.can_cache()
    assert disk.can_df() == structured
    assert [disk.get_block_size(kind) for kind in range(3)] == [1, 4096, 32 * MIB]
    for offset in (SIZE - 1, SIZE + 1, 1 << 63, (1 << 64) - 1):
        refused("EINVAL", disk.pread, 2, offset)
        refused("EINVAL", disk.trim, 2, offset)
        refused("EINVAL", disk.cache, 2, offset)
        refused("ENOSPC", disk.pwrite, b"xx", offset)
        refused("ENOSPC", disk.zero, 2, offset)
    refused("EOVERFLOW" if structured else "EINVAL", disk.pread, 33 * MIB, 0)
    refused("EINVAL", disk.pwrite, b"x" * (33 * MIB), 0)
    refused("EINVAL", disk.pread, 1, 0, 1 << 9)
    refused("EINVAL", disk.pwrite, b"x", 0, nbd.CMD_FLAG_NO_HOLE)
    refused("EINVAL", disk.zero, 1, 0, nbd.CMD_FLAG_FAST_ZERO)
    disk.pwrite(b"", 0)
    assert disk.pread(2, 0, nbd.CMD_FLAG_FUA) == b"\0\0"

    read_only = connect("ro", structured)
    assert read_only.is_read_only()
    refused("EPERM", read_only.pwrite, b"x", 0)
    refused("EPERM", read_only.trim, 1, 0)
    refused("EPERM", read_only.zero, 1, 0)

disk = connect("disk")
disk.pwrite(b"x" * 8192, MIB)
assert extents(disk, 2 * MIB, 0) == [MIB, 3, 8192, 0, MIB - 8192, 3]
assert extents(disk, 2, MIB - 1) == [1, 3, 1, 0]
assert 0 < extents(disk, 2 * MIB, 0, nbd.CMD_FLAG_REQ_ONE)[0] <= MIB
assert len(extents(disk, 2 * MIB, 0, nbd.CMD_FLAG_REQ_ONE)) == 2
refused("EINVAL", extents, disk, 2, SIZE - 1)
refused("EINVAL", extents, disk, 0, 0)

chunks: list[int] = []
disk.pread_structured(9 * MIB, 0, lambda data, *_: chunks.append(len(data)), nbd.CMD_FLAG_DF)
assert chunks == [9 * MIB], chunks

# Without fixed newstyle, libnbd falls back to NBD_OPT_EXPORT_NAME.
for flags in (0, nbd.HANDSHAKE_FLAG_NO_ZEROES):
    assert connect("disk", old_flags=flags).pread(1, MIB) == b"x"

haggler = nbd.NBD()
haggler.set_opt_mode(True)
haggler.connect_unix(sys.argv[1])
names: list[str] = []
haggler.opt_list(lambda name, _: names.append(name))
assert names == ["disk", "ro"], names
haggler.set_export_name("ro")
haggler.opt_info()
assert haggler.is_read_only()
contexts: list[str] = []
haggler.opt_list_meta_context(contexts.append)
assert contexts == [ALLOCATION], contexts
haggler.opt_abort()
