// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The kernel types that the probe reads, cut down to the fields it uses. The
// loader finds each field's offset in the running kernel's BTF, by name.
#pragma once

typedef unsigned char __u8;
typedef unsigned short __u16;
typedef unsigned int __u32;
typedef unsigned long long __u64;
typedef int __s32;
typedef long long __s64;
typedef __u16 __be16;
typedef __u32 __be32;
typedef __u32 __wsum;

// From uapi/linux/bpf.h.
enum { BPF_MAP_TYPE_HASH = 1, BPF_MAP_TYPE_PERCPU_HASH = 5, BPF_MAP_TYPE_RINGBUF = 27 };
enum { BPF_ANY = 0, BPF_F_NO_PREALLOC = 1 };
enum { BPF_RB_NO_WAKEUP = 1, BPF_RB_FORCE_WAKEUP = 2 };
enum { BPF_RB_AVAIL_DATA = 0 };

// From linux/blk_types.h and linux/blkdev.h.
enum { REQ_OP_READ = 0, REQ_OP_WRITE = 1, REQ_OP_MASK = 0xff };
enum { DISK_NAME_LEN = 32, SECTOR_SHIFT = 9 };

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct gendisk {
	char disk_name[DISK_NAME_LEN];
};

struct block_device {
	struct gendisk *bd_disk;
};

struct request_queue {
	struct gendisk *disk;
};

struct request {
	struct request_queue *q;
	struct gendisk *rq_disk; // until 5.17
	struct block_device *part;
	unsigned int cmd_flags;
	unsigned int __data_len;
	__u64 __sector;
	__u64 start_time_ns;
	__u64 io_start_time_ns;
};

struct bvec_iter {
	__u64 bi_sector;
	unsigned int bi_size;
};

struct bio {
	struct gendisk *bi_disk;      // until 5.12
	struct block_device *bi_bdev; // since 5.12
	unsigned int bi_opf;
	__u8 bi_status;
	struct bvec_iter bi_iter;
};

#pragma clang attribute pop
