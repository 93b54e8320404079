// SPDX-License-Identifier: MIT OR GPL-2.0-only

//go:build ignore

// Follows the page cache of chosen file systems. Every page is counted in the
// kernel. Adjacent pages reach user space as one event, and hits as a sample.

#include "kernel.h"

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAX_FILE_SYSTEMS 1024
#define EXTENT_SHIFT 4
#define SEEN_SLOTS 4096
#define WAIT_SLOTS 256
#define MAX_CGROUP_DEPTH 12
#define LONGEST_WAIT_NS 1000000000
#define SCATTER 0x9e3779b97f4a7c15ULL // a multiplier for hashing

// These mirror Kind in event.go.
enum { MISSED, WRITTEN, USED, RECLAIMED, DISCARDED, DROPPED, SATURATED };

struct event {
	__u64 inode; // its address
	__u64 file;  // a hash of its number, generation and file system
	__u64 first;
	__u64 time_ns; // only while every_read is set
	__u32 pages;
	__u32 device;
	__u32 weight; // the uses that a sampled one stands for
	__u8 kind;
	__u8 order; // of the largest folio
	__u8 mapped;
	__u8 sequential;
};

// One CPU's counts for one file system.
struct counts {
	__u64 used, missed, written, reclaimed, dropped; // pages
	__u64 waits, waited_ns;
	__u64 lost; // events
	__u32 timed; // set by user space: measure the waits
	// The state of sampling.
	__u32 tick, candidates, stride, countdown, sent;
};

// What one CPU has seen and not yet sent.
struct backlog {
	struct event added, removed;
	// The last read, whose later batches raise the tracepoint again.
	__u64 read_mapping, read_first, read_last;
	__u32 tick, reads;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_FILE_SYSTEMS);
	__type(key, __u32);
	__type(value, struct counts);
} file_systems SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct backlog);
} backlogs SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
} events SEC(".maps");

const volatile __u32 page_shift;
const volatile __u8 every_read; // send each read whole, and nothing else

// User space writes these while the probe runs.
struct pace {
	__u32 tick;       // an extent's use is sent once in a tick
	__u32 samples;    // uses to send in a tick, for each file system and CPU
	__u32 wake_pages; // wake the reader after this many have been added
	__u32 read_quota; // report SATURATED at this many reads in a tick, on one CPU
	__u32 read_scale; // how many reads each one stands for
	__u32 shadow_mask; // twice package shadow's mask, plus 1; or 0 to send nothing for it
	__u32 added;      // since it was last woken
};
struct pace pace SEC(".data.pace");

// If set, only programs in this memory cgroup or below it are followed.
__u64 cgroup;

// What the daemon pages out is dropped, though the kernel does it as reclaim.
__u32 own_process;

__u32 seen[SEEN_SLOTS];

struct {
	__u64 who, since_ns;
} waits[WAIT_SLOTS];

static __always_inline struct cgroup_subsys_state *own_cgroup(void)
{
	struct task_struct *task = bpf_get_current_task_btf();
	struct cgroup_subsys_state *own = 0;
	if (bpf_core_enum_value_exists(enum cgroup_subsys_id, memory_cgrp_id)) {
		void *all = &BPF_CORE_READ(task, cgroups)->subsys;
		bpf_probe_read_kernel(&own, sizeof own, all + sizeof own * bpf_core_enum_value(enum cgroup_subsys_id, memory_cgrp_id));
	}
	return own;
}

static __always_inline int in_cgroup(void)
{
	if (!cgroup)
		return 1;
	struct cgroup_subsys_state *at = own_cgroup();
	for (int i = 0; i < MAX_CGROUP_DEPTH && at; i++, at = BPF_CORE_READ(at, parent))
		if ((__u64)at == cgroup)
			return 1;
	return 0;
}

static __always_inline struct counts *counts_of(struct inode *inode)
{
	__u32 device = inode->i_sb->s_dev;
	if ((inode->i_mode & S_IFMT) != S_IFREG)
		return 0;
	return bpf_map_lookup_elem(&file_systems, &device);
}

static __always_inline struct backlog *own_backlog(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&backlogs, &zero);
}

static __always_inline __u64 file_of(struct inode *inode)
{
	return (inode->i_ino ^ (__u64)inode->i_generation << 32) * SCATTER + inode->i_sb->s_dev;
}

static __always_inline void describe(struct event *e, struct address_space *mapping, __u8 kind, __u64 first, __u32 pages)
{
	struct inode *inode = mapping->host;
	*e = (struct event){
		.inode = (__u64)inode,
		.file = file_of(inode),
		.first = first,
		.pages = pages,
		.device = inode->i_sb->s_dev,
		.weight = 1,
		.kind = kind,
		.mapped = mapping->i_mmap.rb_root.rb_node != 0,
	};
}

static __always_inline int half_full(void)
{
	return bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) > bpf_ringbuf_query(&events, BPF_RB_RING_SIZE) / 2;
}

// Sends e and empties it. A wake-up costs far more than an event, so the reader
// sleeps until it has to make room, in the buffer or in memory.
static __always_inline void send(struct event *e)
{
	if (!e->pages)
		return;
	__u64 wake = half_full() ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP;
	if (e->kind <= WRITTEN && pace.wake_pages && (pace.added += e->pages) >= pace.wake_pages) {
		pace.added = 0;
		wake = BPF_RB_FORCE_WAKEUP;
	}
	if (every_read)
		e->time_ns = bpf_ktime_get_ns();
	if (bpf_ringbuf_output(&events, e, sizeof *e, wake)) {
		struct counts *counts = bpf_map_lookup_elem(&file_systems, &e->device);
		if (counts)
			counts->lost++;
	}
	e->pages = 0;
}

static __always_inline __u32 order_of(struct folio *folio)
{
	// The flags are the first word, whatever type this kernel gives them.
	if (!(*(unsigned long *)folio >> bpf_core_enum_value(enum pageflags, PG_head) & 1))
		return 0;
	if (bpf_core_field_exists(folio->_folio_order))
		return folio->_folio_order & 0x1f;
	return folio->_flags_1 & 0x1f;
}

// Adds a folio to a run of adjacent ones, which is sent when it completes an
// extent, or when a folio comes that does not continue it.
static __always_inline void extend(struct event *run, struct folio *folio, __u8 kind, __u32 order)
{
	struct address_space *mapping = folio->mapping;
	__u64 index = folio->index;
	if (run->pages && run->kind == kind && run->inode == (__u64)mapping->host && run->first + run->pages == index) {
		run->pages += 1 << order;
	} else {
		send(run);
		describe(run, mapping, kind, index, 1 << order);
	}
	if (order > run->order)
		run->order = order;
	if ((run->first + run->pages) % (1 << EXTENT_SHIFT) == 0)
		send(run);
}

// A buffered write holds its file's lock for writing while it adds pages.
static __always_inline int is_writing(struct inode *inode)
{
	if (!bpf_core_field_exists(inode->i_rwsem.owner))
		return 0;
	return (inode->i_rwsem.owner.counter & ~2ULL) == bpf_get_current_task();
}

// A wait runs from a thread's first miss to the end of its read of that file.
static __always_inline void time_wait(struct counts *counts, struct address_space *mapping, int ends)
{
	__u32 thread = bpf_get_current_pid_tgid();
	__u64 who = mapping->host->i_ino ^ (__u64)thread << 32, now = bpf_ktime_get_ns();
	typeof(&waits[0]) wait = &waits[thread % WAIT_SLOTS];
	int open = wait->who == who && now - wait->since_ns < LONGEST_WAIT_NS;
	if (ends && open) {
		counts->waits++;
		counts->waited_ns += now - wait->since_ns;
		wait->who = 0;
	} else if (!ends && !open) {
		wait->who = who;
		wait->since_ns = now;
	}
}

SEC("tp_btf/mm_filemap_add_to_page_cache")
int page_added(__u64 *args)
{
	struct folio *folio = (void *)args[0];
	struct address_space *mapping = folio->mapping;
	struct inode *inode = mapping->host;
	struct counts *counts = counts_of(inode);
	// A file without a name holds the file system's own metadata.
	if (!counts || !inode->i_dentry.first || !in_cgroup())
		return 0;
	__u32 order = order_of(folio);
	int writing = is_writing(inode);
	if (writing) {
		counts->written += 1 << order;
	} else {
		counts->missed += 1 << order;
		if (counts->timed && !mapping->i_mmap.rb_root.rb_node)
			time_wait(counts, mapping, 0);
	}
	struct backlog *backlog = own_backlog();
	if (backlog && (writing || !every_read))
		extend(&backlog->added, folio, writing ? WRITTEN : MISSED, order);
	return 0;
}

SEC("tp_btf/mm_filemap_delete_from_page_cache")
int page_removed(__u64 *args)
{
	struct folio *folio = (void *)args[0];
	struct counts *counts = counts_of(folio->mapping->host);
	if (!counts || every_read)
		return 0;
	struct task_struct *task = bpf_get_current_task_btf();
	__u32 order = order_of(folio);
	int own = task->tgid == own_process, reclaiming = task->flags & PF_MEMALLOC && !own;
	if (own)
		counts->dropped += 1 << order;
	if (reclaiming)
		counts->reclaimed += 1 << order;
	struct backlog *backlog = own_backlog();
	if (backlog)
		extend(&backlog->removed, folio, own ? DROPPED : reclaiming ? RECLAIMED : DISCARDED, order);
	return 0;
}

// Picks every so many uses, to make about pace.samples in a tick.
static __always_inline int is_due(struct counts *counts, __u32 tick)
{
	if (counts->tick != tick) {
		counts->stride = counts->candidates / (pace.samples | 1) + 1;
		counts->tick = tick;
		counts->candidates = counts->sent = 0;
		if (counts->countdown > counts->stride)
			counts->countdown = 0;
	}
	counts->candidates++;
	if (counts->countdown) {
		counts->countdown--;
		return 0;
	}
	// Uses come faster than in the last tick.
	if (++counts->sent > pace.samples) {
		counts->stride *= 4;
		counts->sent = pace.samples / 2;
	}
	counts->countdown = counts->stride - 1;
	return 1;
}

enum { SKIP, FOR_SHADOW, FOR_POLICY };

// Decides what a use is sent for. Repeats within a tick are left out first, so
// that a few hot pages cannot crowd all others out of the sample.
static __always_inline int sampled(struct counts *counts, struct inode *inode, __u64 first, __u64 last)
{
	__u64 offset = file_of(inode) * SCATTER, hash = (offset + (first >> EXTENT_SHIFT)) * SCATTER;
	__u32 tick = pace.tick, *slot = &seen[hash >> 52], tag = (hash >> 20) + tick << 2, marks = *slot ^ tag;
	if (marks > (FOR_SHADOW | FOR_POLICY))
		marks = 0;
	int purpose = SKIP;
	if (pace.shadow_mask && !(marks & FOR_SHADOW) && first + (-(first + (offset >> 32)) & pace.shadow_mask >> 1) <= last)
		purpose = FOR_SHADOW;
	if (!(marks & FOR_POLICY) && is_due(counts, tick))
		purpose |= FOR_POLICY;
	if (purpose == SKIP || half_full())
		return SKIP;
	*slot = tag | marks | purpose;
	return purpose;
}

static __always_inline void note_use(struct counts *counts, struct address_space *mapping, __u64 first, __u64 last, __u32 scale, int sequential)
{
	__u64 end = (mapping->host->i_size - 1) >> page_shift;
	if (last > end)
		last = end;
	if (first > last)
		return;
	counts->used += (last - first + 1) * scale;
	int purpose = every_read ? FOR_POLICY : sampled(counts, mapping->host, first, last);
	if (purpose == SKIP || !in_cgroup())
		return;
	// The miss that brought the pages in must arrive before their use.
	struct backlog *backlog = own_backlog();
	if (backlog)
		send(&backlog->added);
	struct event use;
	describe(&use, mapping, USED, first, last - first + 1);
	use.weight = purpose & FOR_POLICY ? (counts->stride ?: 1) * scale : 0;
	use.sequential = sequential;
	send(&use);
}

SEC("tp_btf/mm_filemap_get_pages")
int pages_read(__u64 *args)
{
	struct address_space *mapping = (void *)args[0];
	__u64 first = args[1], last = args[2];
	struct backlog *backlog = own_backlog();
	if (!backlog)
		return 0;
	if (backlog->tick != pace.tick) {
		backlog->tick = pace.tick;
		backlog->reads = 0;
	}
	if (++backlog->reads == pace.read_quota) {
		struct event notice = {.kind = SATURATED};
		bpf_ringbuf_output(&events, &notice, sizeof notice, BPF_RB_FORCE_WAKEUP);
	}
	struct counts *counts = counts_of(mapping->host);
	if (!counts)
		return 0;
	if (counts->timed)
		time_wait(counts, mapping, 1);
	int again = backlog->read_mapping == (__u64)mapping;
	int continues = again && backlog->read_last == last && backlog->read_first < first;
	int sequential = again && first - backlog->read_last <= 1;
	backlog->read_mapping = (__u64)mapping;
	backlog->read_first = first;
	backlog->read_last = last;
	if (!continues)
		note_use(counts, mapping, first, last, pace.read_scale ?: 1, sequential);
	return 0;
}

SEC("tp_btf/mm_filemap_map_pages")
int pages_mapped(__u64 *args)
{
	struct address_space *mapping = (void *)args[0];
	struct counts *counts = counts_of(mapping->host);
	if (counts)
		note_use(counts, mapping, args[1], args[2], 1, 0);
	return 0;
}

// For kernels without the two tracepoints above.
SEC("fexit/filemap_read")
int file_read(__u64 *args)
{
	struct kiocb *request = (void *)args[0];
	__s64 bytes = args[3] - args[2];
	struct address_space *mapping = request->ki_filp->f_mapping;
	struct counts *counts = counts_of(mapping->host);
	if (!counts || bytes <= 0)
		return 0;
	if (counts->timed)
		time_wait(counts, mapping, 1);
	__u64 end = request->ki_pos;
	note_use(counts, mapping, (end - bytes) >> page_shift, (end - 1) >> page_shift, 1, 0);
	return 0;
}

// User space runs the programs from here on itself.

// Sends what this CPU holds back.
SEC("raw_tp")
int flush(void *unused)
{
	struct backlog *backlog = own_backlog();
	if (backlog) {
		send(&backlog->added);
		send(&backlog->removed);
	}
	return 0;
}

// Follows the cgroup args[0] levels above the caller's own, or with a negative
// number the whole host. It returns the caller's id as the kernel knows it.
SEC("raw_tp")
int confine(__s64 *args)
{
	struct cgroup_subsys_state *at = args[0] < 0 ? 0 : own_cgroup();
	for (int i = 0; i < MAX_CGROUP_DEPTH && i < args[0]; i++)
		at = BPF_CORE_READ(at, parent);
	cgroup = (__u64)at;
	own_process = bpf_get_current_pid_tgid() >> 32;
	return own_process;
}

#include "inspect.h"
