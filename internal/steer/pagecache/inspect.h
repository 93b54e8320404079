// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Describes a file from its inode's address. The inode may have been freed
// since: every read is a probe that cannot fault, and the caller checks the
// answer against the file that it opens.
#pragma once

#define PATH_BYTES 2048
#define NAME_BYTES 256
#define MAX_DEPTH 48
#define MAX_MAPPINGS 7

struct mapping {
	__u64 start, end, first_page;
	__u32 process; // 0 if the mapping is to be left alone
	__u32 unused;
};

struct inspection {
	__u64 inode;
	__u64 cached_pages;
	__u64 size;
	__u32 device;
	__u32 path_bytes;
	__u8 named; // the path is whole
	__u8 regular;
	__u8 leased;
	__u8 dirty;
	__s32 writers;
	struct mapping mappings[MAX_MAPPINGS];
	__u8 path[PATH_BYTES + NAME_BYTES]; // names from the file up, each ended by a zero
};
struct inspection inspection SEC(".data.inspection");

#define LEASE_SLOTS 4096

// The inodes that programs have asked for leases on. A lease can come between
// any check and an open, so a file that has had one is left alone for good.
__u64 lease_takers[LEASE_SLOTS];

static __always_inline __u64 *lease_slot(unsigned long number)
{
	return &lease_takers[number * SCATTER >> 32 & LEASE_SLOTS - 1];
}

SEC("tp_btf/generic_add_lease")
int lease_wanted(__u64 *args)
{
	struct inode *inode = (void *)args[0];
	*lease_slot(inode->i_ino) = (__u64)inode;
	return 0;
}

static __always_inline void find_path(struct inode *inode)
{
	void *alias = BPF_CORE_READ(inode, i_dentry.first);
	if (!alias)
		return;
	struct dentry *at = alias;
	if (bpf_core_field_exists(at->d_alias))
		at = alias - bpf_core_field_offset(struct dentry, d_alias);
	else
		at = alias - bpf_core_field_offset(struct dentry___old, d_u);
	for (int i = 0; i < MAX_DEPTH; i++) {
		struct dentry *parent = BPF_CORE_READ(at, d_parent);
		if (parent == at) {
			inspection.named = 1;
			return;
		}
		// Read afresh, so that the verifier need not follow every sum of lengths.
		__u32 used = *(volatile __u32 *)&inspection.path_bytes;
		if (used >= PATH_BYTES)
			return;
		long length = bpf_probe_read_kernel_str(&inspection.path[used], NAME_BYTES, BPF_CORE_READ(at, d_name.name));
		if (length <= 0)
			return;
		inspection.path_bytes = used + length;
		at = parent;
	}
}

// The root of a file's page tree is a node, whose first marks say which of its
// children hold dirty pages, or else it is the file's only folio.
static __always_inline int has_dirty_pages(struct address_space *pages)
{
	__u64 root = (__u64)BPF_CORE_READ(pages, i_pages.xa_head), word = 0;
	if ((root & 3) == 2) {
		bpf_probe_read_kernel(&word, sizeof word, &((struct xa_node *)(root - 2))->marks);
		return word != 0;
	}
	if (root & 1) // the trace of an evicted page
		return 0;
	bpf_probe_read_kernel(&word, sizeof word, (void *)root);
	return word >> bpf_core_enum_value(enum pageflags, PG_dirty) & 1;
}

// Takes the top three levels of the tree of a file's mappings.
static __always_inline void find_mappings(struct address_space *pages)
{
	struct rb_node *nodes[MAX_MAPPINGS] = {BPF_CORE_READ(pages, i_mmap.rb_root.rb_node)};
#pragma unroll
	for (int i = 0; i < MAX_MAPPINGS; i++) {
		struct rb_node *node = nodes[i];
		struct mapping *found = &inspection.mappings[i];
		found->process = 0;
		if (!node)
			continue;
		if (2 * i + 2 < MAX_MAPPINGS) {
			nodes[2 * i + 1] = BPF_CORE_READ(node, rb_left);
			nodes[2 * i + 2] = BPF_CORE_READ(node, rb_right);
		}
		struct vm_area_struct *area = (void *)node - bpf_core_field_offset(struct vm_area_struct, shared.rb);
		// Leave code, locked memory, and mappings that hold private copies of pages.
		if (BPF_CORE_READ(area, vm_flags) & (VM_EXEC | VM_LOCKED) | (__u64)BPF_CORE_READ(area, anon_vma))
			continue;
		// Whoever is changing the mappings may be waiting for a hung file system.
		if (BPF_CORE_READ(area, vm_mm, mmap_lock.count.counter) & 1)
			continue;
		found->start = BPF_CORE_READ(area, vm_start);
		found->end = BPF_CORE_READ(area, vm_end);
		found->first_page = BPF_CORE_READ(area, vm_pgoff);
		if (bpf_core_field_exists(struct mm_struct, owner))
			found->process = BPF_CORE_READ(area, vm_mm, owner, tgid);
	}
}

static __always_inline struct inode *inode_of(__u32 descriptor)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct file *file = 0;
	bpf_probe_read_kernel(&file, sizeof file, BPF_CORE_READ(task, files, fdt, fd) + descriptor);
	return BPF_CORE_READ(file, f_inode);
}

// Describes the inode at args[0], or if that is 0 the caller's descriptor args[1].
SEC("raw_tp")
int inspect(__u64 *args)
{
	struct inode *inode = args[0] ? (void *)args[0] : inode_of(args[1]);
	struct address_space *pages = BPF_CORE_READ(inode, i_mapping);
	struct file_lock_context *locks = BPF_CORE_READ(inode, i_flctx);
	inspection.inode = (__u64)inode;
	inspection.cached_pages = BPF_CORE_READ(pages, nrpages);
	inspection.size = BPF_CORE_READ(inode, i_size);
	inspection.writers = BPF_CORE_READ(inode, i_writecount.counter);
	inspection.device = BPF_CORE_READ(inode, i_sb, s_dev);
	inspection.regular = (BPF_CORE_READ(inode, i_mode) & S_IFMT) == S_IFREG;
	inspection.leased = locks && BPF_CORE_READ(locks, flc_lease.next) != &locks->flc_lease ||
			    *lease_slot(BPF_CORE_READ(inode, i_ino)) == (__u64)inode;
	inspection.dirty = has_dirty_pages(pages);
	inspection.named = inspection.path_bytes = 0;
	find_mappings(pages);
	find_path(inode);
	return 0;
}

#define NODE_SLOTS 64
#define MAX_TREE_HEIGHT 8

// A copy of one node of a file's page tree.
struct node {
	__u64 slots[NODE_SLOTS];
	__u32 shift; // each slot covers 1 << shift pages
	__u32 device;
};
struct node node SEC(".data.node");

// Copies the lowest node that covers page args[1] of the inode at args[0]. It
// returns 0 if there is none.
SEC("raw_tp")
int copy_node(__u64 *args)
{
	struct inode *inode = (void *)args[0];
	__u64 page = args[1], entry = (__u64)BPF_CORE_READ(inode, i_mapping, i_pages.xa_head);
	node.device = BPF_CORE_READ(inode, i_sb, s_dev);
	if (entry && !(entry & 3) && page == 0) { // the file's only page
		__builtin_memset(node.slots, 0, sizeof node.slots);
		node.slots[0] = entry;
		node.shift = 0;
		return 1;
	}
	int height = 0;
	for (; height < MAX_TREE_HEIGHT && (entry & 3) == 2 && entry > 4096; height++) {
		struct xa_node *at = (void *)(entry - 2);
		__u32 shift = BPF_CORE_READ(at, shift) & 63;
		if (height == 0 && page >> shift >= NODE_SLOTS)
			return 0;
		if (bpf_probe_read_kernel(node.slots, sizeof node.slots, &at->slots))
			return 0;
		node.shift = shift;
		entry = node.slots[page >> shift & NODE_SLOTS - 1];
	}
	return height;
}

#define LISTING_FILES 64

struct listing {
	__u64 last; // the inode to go on from, or 0 at the end
	struct {
		__u64 inode, cached_pages;
	} files[LISTING_FILES];
};
struct listing listing SEC(".data.listing");

// Lists the inodes of a file system that follow the one at args[0], or with
// args[1] its first ones. Those that are no regular files show no pages.
SEC("raw_tp")
int list_files(__u64 *args)
{
	struct inode *inode = (void *)args[0];
	struct super_block *owner = BPF_CORE_READ(inode, i_sb);
	struct list_head *head = &owner->s_inodes, *at = args[1] ? head : &inode->i_sb_list;
	int n = 0;
	for (listing.last = 0; n < LISTING_FILES; n++) {
		struct list_head *next = BPF_CORE_READ(at, next);
		inode = (void *)next - bpf_core_field_offset(struct inode, i_sb_list);
		// An inode that has left the list points to itself.
		if (next == head || next == at || BPF_CORE_READ(inode, i_sb) != owner)
			return n;
		__u64 regular = (BPF_CORE_READ(inode, i_mode) & S_IFMT) == S_IFREG;
		listing.files[n].inode = (__u64)inode;
		listing.files[n].cached_pages = BPF_CORE_READ(inode, i_mapping, nrpages) * regular;
		at = next;
	}
	listing.last = (__u64)inode;
	return n;
}
