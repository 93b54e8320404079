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

// BenchmarkPeersCopy has eight nodes copy one file at once, each with a cache of
// half its size. The file is a shared origin, or has a home on the slow link.
func BenchmarkPeersCopy(b *testing.B) {
	const nodes, fileBytes, block = 8, 64 * size.MiB, 128 * size.KiB
	path := testenv.RandomFile(b, fileBytes, 1)
	want := testenv.ReadFile(b, path)
	copyOf := func(b *testing.B, length int, nodes []*testenv.Node) float64 {
		return readTogether(b, dialImages(b, nodes), want, length/block, block, func(read int) int { return read * block })
	}
	var alone float64
	b.Run("alone", func(b *testing.B) {
		cluster := testenv.NewCluster(b)
		origin := cluster.AddOrigin(path, originRate)
		// The link is the limit throughout, so a quarter of the file tells the rate.
		alone = copyOf(b, fileBytes/4, cluster.AddNodes(nodes, "--cache", "32MiB", "image="+origin.URI))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(alone, "MiB/s")
	})
	measure := func(b *testing.B, origin *testenv.Host, nodes []*testenv.Node) {
		rate := copyOf(b, fileBytes, nodes)
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(rate, "MiB/s")
		b.ReportMetric(float64(origin.Sent())/fileBytes, "sent/file")
		if alone > 0 {
			b.ReportMetric(rate/alone, "rate/alone")
		}
	}
	b.Run("shared", func(b *testing.B) {
		cluster := testenv.NewCluster(b)
		origin := cluster.AddOrigin(path, originRate)
		measure(b, origin.Host, cluster.AddNodes(nodes, "--cache", "32MiB", "image="+origin.URI+",shared"))
	})
	b.Run("home", func(b *testing.B) {
		cluster := testenv.NewCluster(b)
		home := cluster.AddNode("--cache", "32MiB", "image="+path)
		home.Host.LimitRate(originRate)
		measure(b, home.Host, cluster.AddNodes(nodes, "--cache", "32MiB", "image=peer://image"))
	})
}

// BenchmarkPeersPool reads at random from a set of 0.8 times the memory of four
// nodes, through all of them or through one while the rest are idle.
func BenchmarkPeersPool(b *testing.B) {
	b.Run("all", func(b *testing.B) { measurePool(b, coop.Default, poolNodes) })
	b.Run("one", func(b *testing.B) { measurePool(b, coop.Default, 1) })
}

// BenchmarkPeersStrategies is BenchmarkPeersPool/all for the other strategies.
func BenchmarkPeersStrategies(b *testing.B) {
	for _, strategy := range coop.LiveNames() {
		if strategy != coop.Default {
			b.Run(strategy, func(b *testing.B) { measurePool(b, strategy, poolNodes) })
		}
	}
}

const poolNodes = 4

func measurePool(b *testing.B, strategy string, readers int) {
	const (
		cacheBytes, block = 10 * size.MiB, 64 * size.KiB
		setBytes          = poolNodes * cacheBytes * 8 / 10
		blocks            = setBytes / block
	)
	path := testenv.RandomFile(b, setBytes, 1)
	want := testenv.ReadFile(b, path)
	cluster := testenv.NewCluster(b)
	origin := cluster.AddOrigin(path, originRate)
	nodes := cluster.AddNodes(poolNodes, "--cache", size.Bytes(cacheBytes).String(), "--coop", strategy, "image="+origin.URI+",shared")
	images := dialImages(b, nodes[:readers])
	read := func(passes int) float64 {
		return readTogether(b, images, want, passes*blocks/readers, block, func(int) int { return rand.IntN(blocks) * block })
	}
	const warmUp, measured = 8, 8 // times the set's size
	read(warmUp)
	before := origin.Sent()
	rate := read(measured)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(rate, "MiB/s")
	b.ReportMetric(100*float64(origin.Sent()-before)/(measured*setBytes), "%origin")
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
