// SPDX-License-Identifier: MIT OR GPL-2.0-only

//go:build ignore

// Times the reads and writes of chosen disks, and sums them in the kernel.

#include "kernel.h"

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAX_DISKS 1024
#define MAX_IN_FLIGHT 16384

// The histogram has 8 buckets for each doubling from 1024 ns, and 8 below.
#define BUCKETS 224
#define STEP_BITS 3
#define FIRST_OCTAVE 10

// Disks are identified by name, because the hidden paths of an NVMe namespace
// show no device number to user space.
struct name {
	__u32 words[DISK_NAME_LEN / 4];
};

struct disk {
	__u32 id;         // never reused
	__u16 takes_bios; // it has no request queue, so its bios are timed
	__u16 stamped;    // the kernel recorded the start and issue times of its last request
	__s64 flights;    // the number of its requests in the flights map
};

struct direction {
	__u64 errors;
	__u64 bytes;
	__u64 queue_ns;
	__u64 service_ns;
	__u64 buckets[BUCKETS];
	__u64 service_buckets[BUCKETS];
};

struct totals {
	__u64 lost;
	__u64 dropped;
	struct direction directions[2];
};

// A flight is what is known of a request or bio that has not finished.
struct flight {
	__u64 start_ns;
	__u64 issue_ns;
	__u64 sector;
	__u32 bytes; // a bio's size, or the portions of a request done so far
	__u32 id;
	__u8 write;
	__u8 failed;
	__u8 requeued;
};

struct event {
	__u64 start_ns;
	__u64 queue_ns;
	__u64 service_ns;
	__u64 sector;
	__u32 bytes;
	__u32 id;
	__u32 write;
	__u32 failed;
};

// Keeps the type in the object's BTF, for bpf2go.
const struct event *event_type __attribute__((unused));

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_DISKS);
	__type(key, struct name);
	__type(value, struct disk);
} disks SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_DISKS);
	__type(key, __u32);
	__type(value, struct totals);
} totals SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, MAX_IN_FLIGHT);
	__type(key, __u64);
	__type(value, struct flight);
} flights SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
} events SEC(".maps");

// The backlog of events at which the reader is woken. Zero sends no events.
const volatile __u64 wake_bytes = 0;

static __always_inline struct disk *watched(struct gendisk *gendisk)
{
	if (!gendisk)
		return NULL;
	const __u32 *words = (const __u32 *)gendisk->disk_name;
	struct name name = {};
	// The sd and virtio drivers build a name at the end of the array and move it to the
	// front, which leaves stray bytes behind. So stop at the first zero.
#pragma unroll
	for (int i = 0; i < DISK_NAME_LEN / 4; i++) {
		__u32 word = words[i], zeros = (word - 0x01010101) & ~word & 0x80808080;
		name.words[i] = word & (zeros ^ (zeros - 1));
		if (zeros)
			break;
	}
	return bpf_map_lookup_elem(&disks, &name);
}

// Flushes, discards and commands that move no data are left out.
static __always_inline int moves_data(__u32 flags, __u32 bytes)
{
	return (flags & REQ_OP_MASK) <= REQ_OP_WRITE && bytes;
}

static __always_inline struct disk *request_disk(struct request *rq)
{
	if (!moves_data(rq->cmd_flags, rq->__data_len))
		return NULL;
	if (bpf_core_field_exists(rq->rq_disk))
		return watched(rq->rq_disk);
	return watched(rq->q->disk);
}

static __always_inline struct disk *bio_disk(struct bio *bio)
{
	if (bpf_core_field_exists(bio->bi_disk))
		return watched(bio->bi_disk);
	return watched(bio->bi_bdev->bd_disk);
}

// Hides what the compiler knows of a value, so that it keeps the code as written.
#define OPAQUE(value) asm volatile("" : "+r"(value))

// Returns the histogram bucket for a latency. It uses no branches, because the
// verifier of Linux 6.1 follows impossible ones and then rejects the index.
static __always_inline __u64 bucket_of(__u64 ns)
{
	__u64 octave = 0, rest = ns >> FIRST_OCTAVE;
#pragma unroll
	for (int bit = 5; bit >= 0; bit--) {
		__u64 above = -(rest >> (1 << bit));
		OPAQUE(above);
		__u64 shift = above >> 63 << bit;
		rest >>= shift;
		octave += shift;
	}
	// The leading bit adds the 8 buckets below the first octave.
	return (octave << STEP_BITS) + (ns >> (octave + FIRST_OCTAVE - STEP_BITS));
}

static __always_inline void count(__u64 *buckets, __u64 ns)
{
	__u64 bucket = bucket_of(ns);
	// The bound must be checked on the same register that indexes the array.
	OPAQUE(bucket);
	buckets[bucket < BUCKETS ? bucket : BUCKETS - 1]++;
}

static __always_inline void lose(__u32 id)
{
	struct totals *sum = bpf_map_lookup_elem(&totals, &id);
	if (sum)
		__sync_fetch_and_add(&sum->lost, 1);
}

static __always_inline void finish(const struct flight *done)
{
	__u32 id = done->id;
	struct totals *sum = bpf_map_lookup_elem(&totals, &id);
	if (!sum)
		return;

	// The kernel's times may be out of order: from a cached clock or another CPU.
	__u64 start = done->start_ns, issue = done->issue_ns, now = bpf_ktime_get_ns();
	if (issue < start)
		issue = start;
	if (now < issue)
		now = issue;

	struct direction *direction = done->write ? &sum->directions[1] : &sum->directions[0];
	count(direction->buckets, now - start);
	count(direction->service_buckets, now - issue);
	direction->errors += done->failed;
	direction->bytes += done->bytes;
	direction->queue_ns += issue - start;
	direction->service_ns += now - issue;

	if (!wake_bytes)
		return;
	struct event event = {
		.start_ns = start,
		.queue_ns = issue - start,
		.service_ns = now - issue,
		.sector = done->sector,
		.bytes = done->bytes,
		.id = id,
		.write = done->write,
		.failed = done->failed,
	};
	__u64 backlog = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA);
	int crosses = backlog >= wake_bytes && backlog < wake_bytes + 2 * sizeof(event);
	if (bpf_ringbuf_output(&events, &event, sizeof(event),
			       crosses ? BPF_RB_FORCE_WAKEUP : BPF_RB_NO_WAKEUP))
		sum->dropped++;
}

// Returns the time at which the request entered the block layer, or 0. With
// iostats off, rq->part is null and the time may be an earlier request's.
static __always_inline __u64 start_stamp(struct request *rq)
{
	return rq->part ? rq->start_time_ns : 0;
}

static __always_inline struct flight *find_flight(struct disk *disk, __u64 key)
{
	return disk->flights > 0 ? bpf_map_lookup_elem(&flights, &key) : NULL;
}

static __always_inline void add_flight(struct disk *disk, __u64 key, const struct flight *flight)
{
	if (!bpf_map_update_elem(&flights, &key, flight, BPF_ANY))
		__sync_fetch_and_add(&disk->flights, 1);
}

static __always_inline void drop_flight(struct disk *disk, __u64 key)
{
	if (!bpf_map_delete_elem(&flights, &key))
		__sync_fetch_and_add(&disk->flights, -1);
}

static __always_inline int issue(struct request *rq)
{
	struct disk *disk = request_disk(rq);
	if (!disk || disk->stamped)
		return 0;

	__u64 now = bpf_ktime_get_ns();
	struct flight *earlier = find_flight(disk, (__u64)rq);
	if (earlier && earlier->requeued) {
		earlier->requeued = 0;
		earlier->issue_ns = now;
		return 0;
	}
	if (earlier) {
		// The kernel has reused the request, so its last completion was missed.
		lose(earlier->id);
		drop_flight(disk, (__u64)rq);
	}
	struct flight flight;
	__builtin_memset(&flight, 0, sizeof(flight));
	flight.start_ns = start_stamp(rq) ?: now;
	flight.issue_ns = now;
	flight.id = disk->id;
	add_flight(disk, (__u64)rq, &flight);
	return 0;
}

static __always_inline int requeue(struct request *rq)
{
	struct disk *disk = request_disk(rq);
	struct flight *flight = disk ? find_flight(disk, (__u64)rq) : NULL;
	if (flight)
		flight->requeued = 1;
	return 0;
}

SEC("tp_btf/block_rq_complete")
int rq_complete(__u64 *args)
{
	struct request *rq = (struct request *)args[0];
	__u8 failed = args[1] != 0;
	__u32 bytes = args[2];

	struct disk *disk = request_disk(rq);
	if (!disk)
		return 0;

	struct flight done;
	__builtin_memset(&done, 0, sizeof(done));
	done.start_ns = start_stamp(rq);
	done.issue_ns = rq->io_start_time_ns;
	done.id = disk->id;
	done.write = rq->cmd_flags & REQ_OP_WRITE;
	done.failed = failed;

	// Write only on a change, so that CPUs can share the cache line.
	__u32 stamped = done.start_ns && done.issue_ns;
	if (disk->stamped != stamped)
		disk->stamped = stamped;

	struct flight *earlier = find_flight(disk, (__u64)rq);
	if (earlier) {
		if (done.start_ns && done.start_ns != earlier->start_ns) {
			lose(earlier->id);
		} else {
			done.start_ns = earlier->start_ns;
			done.issue_ns = done.issue_ns ?: earlier->issue_ns;
			done.bytes = earlier->bytes;
			done.failed |= earlier->failed;
		}
		drop_flight(disk, (__u64)rq);
	}

	// The kernel advances the request's sector with each portion that is done.
	done.sector = rq->__sector - (done.bytes >> SECTOR_SHIFT);
	__u32 left = rq->__data_len;
	if (bytes < left) {
		done.bytes += bytes;
		add_flight(disk, (__u64)rq, &done);
		return 0;
	}
	done.bytes += left;
	if (done.start_ns)
		finish(&done);
	else
		lose(done.id);
	return 0;
}

// Device-mapper, md and zram handle bios directly and make no requests. The
// loader attaches the bio programs only once such a disk is watched.
static __always_inline int queue_bio(struct bio *bio)
{
	if (!moves_data(bio->bi_opf, bio->bi_iter.bi_size))
		return 0;
	struct disk *disk = bio_disk(bio);
	if (!disk || !disk->takes_bios)
		return 0;

	__u64 key = (__u64)bio;
	struct flight *earlier = bpf_map_lookup_elem(&flights, &key);
	if (earlier)
		lose(earlier->id);
	struct flight flight;
	__builtin_memset(&flight, 0, sizeof(flight));
	flight.start_ns = bpf_ktime_get_ns();
	flight.sector = bio->bi_iter.bi_sector;
	flight.bytes = bio->bi_iter.bi_size;
	flight.id = disk->id;
	flight.write = bio->bi_opf & REQ_OP_WRITE;
	if (bpf_map_update_elem(&flights, &key, &flight, BPF_ANY))
		lose(flight.id);
	return 0;
}

SEC("tp_btf/block_bio_complete")
int bio_complete(__u64 *args)
{
	struct bio *bio = (struct bio *)args[1];
	struct disk *disk = bio_disk(bio);
	if (!disk || !disk->takes_bios)
		return 0;

	__u64 key = (__u64)bio;
	struct flight *flight = bpf_map_lookup_elem(&flights, &key);
	if (!flight)
		return 0;
	flight->failed = bio->bi_status != 0;
	finish(flight);
	bpf_map_delete_elem(&flights, &key);
	return 0;
}

// These tracepoints once had the queue as their first argument. The loader
// keeps the form that matches the running kernel's prototype.
#define BOTH_FORMS(tracepoint, handler)                                        \
	SEC("tp_btf/block_" #tracepoint)                                       \
	int tracepoint(__u64 *args) { return handler((void *)args[0]); }       \
	SEC("tp_btf/block_" #tracepoint)                                       \
	int tracepoint##_after_queue(__u64 *args) { return handler((void *)args[1]); }

BOTH_FORMS(rq_issue, issue)
BOTH_FORMS(rq_requeue, requeue)
BOTH_FORMS(bio_queue, queue_bio)
