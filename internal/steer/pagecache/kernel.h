// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The kernel types that the page cache probe reads, cut down to the fields it
// uses. The loader finds each field's offset in the running kernel's BTF.
#pragma once

#include "../../../bpf/kernel.h"

// From uapi/linux/bpf.h, uapi/linux/stat.h, linux/sched.h and linux/mm.h.
enum { BPF_MAP_TYPE_PERCPU_ARRAY = 6, BPF_RB_RING_SIZE = 1 };
enum { S_IFMT = 0170000, S_IFREG = 0100000 };
enum { PF_MEMALLOC = 0x800 };
enum { VM_EXEC = 0x4, VM_LOCKED = 0x2000 };

// The loader replaces these values too.
enum pageflags { PG_dirty, PG_head };
enum cgroup_subsys_id { memory_cgrp_id };

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

typedef struct {
	long long counter;
} atomic_long_t;

typedef struct {
	int counter;
} atomic_t;

struct list_head {
	struct list_head *next;
};

struct hlist_node {
	struct hlist_node *next;
};

struct hlist_head {
	struct hlist_node *first;
};

struct rb_node {
	struct rb_node *rb_right, *rb_left;
};

struct rb_root {
	struct rb_node *rb_node;
};

struct rb_root_cached {
	struct rb_root rb_root;
};

struct rw_semaphore {
	atomic_long_t count, owner;
};

struct xarray {
	void *xa_head;
};

struct xa_node {
	unsigned char shift;
	void *slots[64];
	unsigned long marks[3][1];
};

struct super_block {
	__u32 s_dev;
	struct list_head s_inodes;
};

struct file_lock_context {
	struct list_head flc_lease;
};

struct address_space {
	struct inode *host;
	struct xarray i_pages;
	struct rb_root_cached i_mmap;
	unsigned long nrpages;
};

struct inode {
	unsigned short i_mode;
	struct super_block *i_sb;
	struct address_space *i_mapping;
	unsigned long i_ino;
	long long i_size;
	__u32 i_generation;
	struct rw_semaphore i_rwsem;
	struct hlist_head i_dentry;
	atomic_t i_writecount;
	struct list_head i_sb_list;
	struct file_lock_context *i_flctx;
};

struct qstr {
	const unsigned char *name;
};

struct dentry {
	struct dentry *d_parent;
	struct qstr d_name;
	struct hlist_node d_alias;
};

// Older kernels keep d_alias in a named union.
struct dentry___old {
	union {
		struct hlist_node d_alias;
	} d_u;
};

struct folio {
	struct address_space *mapping;
	unsigned long index;
	unsigned long _flags_1;     // its low byte is the order, since 6.6
	unsigned char _folio_order; // until then
};

struct file {
	struct inode *f_inode;
	struct address_space *f_mapping;
};

struct kiocb {
	struct file *ki_filp;
	long long ki_pos;
};

struct fdtable {
	struct file **fd;
};

struct files_struct {
	struct fdtable *fdt;
};

struct cgroup_subsys_state {
	struct cgroup_subsys_state *parent;
};

struct css_set {
	struct cgroup_subsys_state *subsys[1];
};

struct task_struct {
	unsigned int flags;
	int tgid;
	struct files_struct *files;
	struct css_set *cgroups;
};

struct mm_struct {
	struct task_struct *owner;
	struct rw_semaphore mmap_lock;
};

struct vm_area_struct {
	unsigned long vm_start, vm_end, vm_flags, vm_pgoff;
	struct mm_struct *vm_mm;
	struct anon_vma *anon_vma;
	struct {
		struct rb_node rb;
	} shared;
};

#pragma clang attribute pop
