package workload

import (
	"cmp"
	"math"

	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
)

// The generators here name a client for each request, one for each node.
func init() {
	register("blast", "each node reads whole files at random (files=382, size=7714MiB, jobs=100)", blast)
	register("copy", "every node reads one file from start to end (size=100MiB, request=32KiB)", func(a *args) pattern {
		return a.sharedFile(32*size.KiB, 1, inOrder)
	})
	register("sequential", "NFS-cc: every node reads one file in order (size=100MiB, runs=2)", func(a *args) pattern {
		return a.sharedFile(4*size.KiB, 2, inOrder)
	})
	register("random", "NFS-cc: every node reads one file at random", func(a *args) pattern {
		return a.sharedFile(4*size.KiB, 2, func(_, _, blocks int64) int64 { return a.rand.Int64N(blocks) })
	})
	register("hotcold-local", "NFS-cc: 80% of a node's reads go to its own 20% of one file", func(a *args) pattern {
		return a.hotRegion(true)
	})
	register("hotcold-global", "NFS-cc: 80% of all reads go to the same 20% of one file", func(a *args) pattern {
		return a.hotRegion(false)
	})
	register("skewed", "a few busy nodes among idle ones, with private and shared files", skewed)
}

// clients is the number of nodes, or the paper's if there is no cluster.
func (a *args) clients(paper int) int64 {
	return a.integer("clients", int64(cmp.Or(a.Nodes, paper)), 1, 1<<16)
}

func inOrder(_, step, blocks int64) int64 { return step % blocks }

// sharedFile has the clients take turns reading one file. In each run, each
// client makes as many requests as the file has blocks.
func (a *args) sharedFile(length, runs int64, pick func(client, step, blocks int64) int64) pattern {
	b, clients, turn := a.blocks(100*size.MiB, length), a.clients(12), int64(0)
	requests := float64(a.count("runs", runs)) * float64(clients) * float64(b.count)
	return pattern{requests: int64(min(requests, maxCount)), extent: b.count * b.length, next: func(r *trace.Request) {
		client := turn % clients
		r.Client, r.Offset, r.Length = uint32(client), pick(client, turn/clients, b.count)*b.length, b.length
		turn++
	}}
}

func (a *args) hotRegion(own bool) pattern {
	clients := a.clients(12)
	return a.sharedFile(4*size.KiB, 2, func(client, _, blocks int64) int64 {
		hot := max(blocks/5, 1)
		block := a.rand.Int64N(hot)
		if hot < blocks && a.rand.Float64() >= 0.8 {
			block = hot + a.rand.Int64N(blocks-hot)
		}
		if own {
			block += blocks / clients * client
		}
		return block % blocks
	})
}

// blast follows the gene search of Anderson, Hoover and Li, who give the number
// of files, their total, and the largest as about nine times the mean.
func blast(a *args) pattern {
	files, total := a.integer("files", 382, 1, 1e6), a.size("size", 7714*size.MiB)
	clients, jobs, length := a.clients(100), a.count("jobs", 100), a.requestLength(size.MiB)

	// Exponential quantiles, raised to a power that gives that ratio.
	weights, sum := make([]float64, files), 0.0
	for i := range weights {
		weights[i] = math.Pow(-math.Log((float64(i)+0.5)/float64(files)), 1.22)
		sum += weights[i]
	}
	sizes, requestsPerFile := make([]int64, files), 0.0
	for i, weight := range weights {
		sizes[i] = max(int64(weight/sum*float64(total)), 1)
		requestsPerFile += math.Ceil(float64(sizes[i])/float64(length)) / float64(files)
	}

	type job struct{ file, offset int64 }
	current, turn := make([]job, clients), int64(0)
	requests := int64(min(math.Ceil(float64(jobs)*requestsPerFile)*float64(clients), maxCount))
	return pattern{requests: requests, next: func(r *trace.Request) {
		client := turn % clients
		turn++
		j := &current[client]
		if j.offset == 0 {
			j.file = a.rand.Int64N(files)
		}
		r.Client, r.Object = uint32(client), a.serial<<32|uint64(j.file)
		r.Offset, r.Length = j.offset, min(length, sizes[j.file]-j.offset)
		j.offset = (j.offset + r.Length) % sizes[j.file]
	}}
}

// skewed models an office's file server. The clients' activity, and the
// popularity of their private blocks, follow Zipf's law. Each read is of a
// private block, a block of the client's team, or data never read before.
func skewed(a *args) pattern {
	clients, length := a.clients(42), a.requestLength(8*size.KiB)
	activity := newZipf(a.number("skew", 1.2, 0, 10), 2, clients)
	private := newZipf(a.number("s", 1.2, 0, 10), 1, max(a.size("private", 4*size.MiB)/length, 1))
	teamBlocks, teams := max(a.size("team", 64*size.MiB)/length, 1), a.count("teams", 3)
	sharing, fresh := a.fraction("sharing", 0.17), a.fraction("fresh", 0.05)
	var unread int64
	return pattern{requests: 700_000, next: func(r *trace.Request) {
		client := activity.draw(a.rand)
		var set, block int64
		switch u := a.rand.Float64(); {
		case u < fresh:
			block = unread
			unread++
		case u < fresh+sharing:
			set, block = 1+clients+client%teams, a.rand.Int64N(teamBlocks)
		default:
			set, block = 1+client, private.draw(a.rand)
		}
		r.Client, r.Object, r.Offset, r.Length = uint32(client), a.serial<<32|uint64(set), block*length, length
	}}
}
