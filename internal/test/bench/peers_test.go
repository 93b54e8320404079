package bench

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const originRate = 100 // Mbit/s

func dialImages(b *testing.B, nodes []*testenv.Node) (images []io.ReaderAt) {
	for _, node := range nodes {
		remote, err := devices.Open(node.URI("image"), devices.Options{ReadOnly: true})
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(func() { remote.Close() })
		images = append(images, remote)
	}
	return images
}

// readTogether has a client on each node make reads of one length, and checks
// every byte. It returns the MiB/s of all.
func readTogether(b *testing.B, images []io.ReaderAt, want []byte, reads, length int, offset func(read int) int) float64 {
	var clients sync.WaitGroup
	start := time.Now()
	for _, image := range images {
		clients.Go(func() {
			block := make([]byte, length)
			for i := range reads {
				off := offset(i)
				if _, err := image.ReadAt(block, int64(off)); err != nil || !bytes.Equal(block, want[off:][:length]) {
					b.Errorf("the bytes at %d are wrong (%v)", off, err)
					return
				}
			}
		})
	}
	clients.Wait()
	return float64(len(images)*reads*length) / size.MiB / time.Since(start).Seconds()
}

const copyNodes, copyBytes = 8, 64 * size.MiB

// A copyLayout starts the nodes that copy a file, and returns them and the host on the slow link.
type copyLayout func(cluster *testenv.Cluster, path string, flags ...string) (*testenv.Host, []*testenv.Node)

func fromOrigin(options string) copyLayout {
	return func(cluster *testenv.Cluster, path string, flags ...string) (*testenv.Host, []*testenv.Node) {
		origin := cluster.AddOrigin(path, originRate)
		return origin.Host, cluster.AddNodes(copyNodes, append(flags, "image="+origin.URI+options)...)
	}
}

func fromHome(cluster *testenv.Cluster, path string, flags ...string) (*testenv.Host, []*testenv.Node) {
	home := cluster.AddNode(append(flags, "image="+path)...)
	home.Host.LimitRate(originRate)
	return home.Host, cluster.AddNodes(copyNodes, append(flags, "image=peer://image")...)
}

// measureCopy has each node copy the first length bytes of a file, and returns the MiB/s of all.
func measureCopy(b *testing.B, layout copyLayout, strategy string, length int) float64 {
	const block = 128 * size.KiB
	path := testenv.RandomFile(b, copyBytes, 1)
	origin, nodes := layout(testenv.NewCluster(b), path, "--cache", "32MiB", "--coop", strategy)
	rate := readTogether(b, dialImages(b, nodes), testenv.ReadFile(b, path), length/block, block, func(read int) int { return read * block })
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rate, "MiB/s")
	b.ReportMetric(float64(origin.Sent())/float64(length), "sent/file")
	return rate
}

// BenchmarkPeersCopy has eight nodes copy one file at once, each with a cache of
// half its size. The file is a shared origin, or has a home on the slow link.
func BenchmarkPeersCopy(b *testing.B) {
	var alone float64
	// The link is the limit throughout, so a quarter of the file tells the rate.
	b.Run("alone", func(b *testing.B) { alone = measureCopy(b, fromOrigin(""), coop.Default, copyBytes/4) })
	compare := func(b *testing.B, layout copyLayout) {
		var byDefault float64
		b.Run(coop.Default, func(b *testing.B) {
			if byDefault = measureCopy(b, layout, coop.Default, copyBytes); alone > 0 {
				b.ReportMetric(byDefault/alone, "rate/alone")
			}
		})
		eachRival(b, func(b *testing.B, strategy string) {
			if rate := measureCopy(b, layout, strategy, copyBytes); byDefault > 0 {
				b.ReportMetric(byDefault/rate, "auto/this")
			}
		})
	}
	b.Run("shared", func(b *testing.B) { compare(b, fromOrigin(",shared")) })
	b.Run("home", func(b *testing.B) { compare(b, fromHome) })
}

// eachRival runs a benchmark for each strategy but the default.
func eachRival(b *testing.B, run func(b *testing.B, strategy string)) {
	for _, strategy := range coop.LiveNames() {
		if strategy != coop.Default {
			b.Run(strategy, func(b *testing.B) { run(b, strategy) })
		}
	}
}

const poolNodes, poolCache, poolBlock = 4, 10 * size.MiB, 64 * size.KiB

// BenchmarkPeersPool reads at random from a set of 0.8 times the memory of four
// nodes, through all of them or through one while the rest are idle. The third
// set fits in each node. The default takes turns with each rival, which cancels
// the machine's drift.
func BenchmarkPeersPool(b *testing.B) {
	const leastTurns, duration = 2, 3 * time.Second
	compare := func(b *testing.B, readers, setBytes int) {
		path := testenv.RandomFile(b, int64(setBytes), 1)
		ours := newPeerPool(b, path, coop.Default, readers)
		eachRival(b, func(b *testing.B, strategy string) {
			theirs := newPeerPool(b, path, strategy, readers)
			ours.startCounting()
			for start := time.Now(); len(ours.rates) < leastTurns || time.Since(start) < duration; {
				for _, i := range rand.Perm(2) {
					[]*peerPool{ours, theirs}[i].takeTurn(b)
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(medianRatio(ours.rates, theirs.rates), "auto/this")
			ours.report(b, "auto-")
			theirs.report(b, "")
		})
	}
	b.Run("all", func(b *testing.B) { compare(b, poolNodes, poolNodes*poolCache*8/10) })
	b.Run("one", func(b *testing.B) { compare(b, 1, poolNodes*poolCache*8/10) })
	b.Run("fits", func(b *testing.B) { compare(b, poolNodes, poolCache*8/10) })
}

// A peerPool is a warm cluster whose clients read one image at random.
type peerPool struct {
	origin  testenv.Origin
	nodes   []*testenv.Node
	clients []io.ReaderAt
	want    []byte
	rates   []float64 // of each turn since startCounting
	before  poolUsage
}

type poolUsage struct {
	cpu              time.Duration
	origin, byOthers int64 // bytes sent
}

func newPeerPool(b *testing.B, path, strategy string, readers int) *peerPool {
	const warmUpTurns = 6
	cluster := testenv.NewCluster(b)
	p := &peerPool{origin: cluster.AddOrigin(path, originRate), want: testenv.ReadFile(b, path)}
	p.nodes = cluster.AddNodes(poolNodes, "--cache", size.Bytes(poolCache).String(), "--coop", strategy, "image="+p.origin.URI+",shared")
	p.clients = dialImages(b, p.nodes[:readers])
	for range warmUpTurns {
		p.takeTurn(b)
	}
	p.startCounting()
	return p
}

// turnReads is a pass over the larger set.
const turnReads = poolNodes * poolCache * 8 / 10 / poolBlock

func (p *peerPool) takeTurn(b *testing.B) {
	anyBlock := func(int) int { return rand.IntN(len(p.want)/poolBlock) * poolBlock }
	p.rates = append(p.rates, readTogether(b, p.clients, p.want, turnReads/len(p.clients), poolBlock, anyBlock))
}

func (p *peerPool) usage() poolUsage {
	u := poolUsage{origin: p.origin.Sent()}
	for _, node := range p.nodes {
		u.cpu, u.byOthers = u.cpu+node.CPUTime(), u.byOthers+node.Host.Sent()
	}
	return u
}

func (p *peerPool) startCounting() { p.rates, p.before = nil, p.usage() }

// report gives the bytes that the origin and the nodes sent as shares of those read.
func (p *peerPool) report(b *testing.B, prefix string) {
	now, reads := p.usage(), float64(len(p.rates)*turnReads)
	b.ReportMetric(median(p.rates), prefix+"MiB/s")
	b.ReportMetric(100*float64(now.origin-p.before.origin)/reads/poolBlock, prefix+"%origin")
	b.ReportMetric(100*float64(now.byOthers-p.before.byOthers)/reads/poolBlock, prefix+"%peers")
	b.ReportMetric(float64((now.cpu-p.before.cpu).Microseconds())/reads, prefix+"cpu-µs/read")
}

// BenchmarkPeersLocalHits compares 4 KiB hits over NBD with those of a daemon
// that has no peers. Short turns, in changing order, cancel the machine's drift.
func BenchmarkPeersLocalHits(b *testing.B) {
	const setBytes, page, depth, turns, reads = 32 * size.MiB, 4 * size.KiB, 8, 300, 250
	path := testenv.RandomFile(b, setBytes, 1)
	want := testenv.ReadFile(b, path)
	shared, homed := testenv.NewCluster(b), testenv.NewCluster(b)
	serve := func(source string) []string { return []string{"--cache", "64MiB", "image=" + source} }
	names := []string{"alone", "shared", "home", "attached"}
	images := dialImages(b, []*testenv.Node{
		{Daemon: shared.AddHost().Serve(serve(path + ",ro")...)},
		shared.AddNodes(2, serve(path+",shared")...)[0],
		homed.AddNode(serve(testenv.RandomFile(b, setBytes, 1))...),
		homed.AddNode(serve("peer://image")...),
	})
	readTogether(b, images, want, setBytes/size.MiB, size.MiB, func(read int) int { return read * size.MiB })

	ratios := make([][]float64, len(images))
	for range turns {
		rates := make([]float64, len(images))
		for _, i := range rand.Perm(len(images)) {
			rates[i] = readTogether(b, slices.Repeat(images[i:i+1], depth), want, reads, page, func(int) int { return rand.IntN(setBytes/page) * page })
		}
		for i, rate := range rates {
			ratios[i] = append(ratios[i], rate/rates[0])
		}
	}
	b.ReportMetric(0, "ns/op")
	for i := 1; i < len(names); i++ {
		slices.Sort(ratios[i])
		b.ReportMetric(ratios[i][turns/2], names[i]+"/alone")
	}
}
