package fuse

import "golang.org/x/sys/unix"

var legacyPathCalls = []int{unix.SYS_CHMOD, unix.SYS_CHOWN, unix.SYS_LCHOWN, unix.SYS_UTIME, unix.SYS_UTIMES}
