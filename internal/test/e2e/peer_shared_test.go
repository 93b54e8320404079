package e2e

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/storage/nbdclient"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const imageBlock = 128 * size.KiB

// pool is nodes that share an image behind a slow link.
type pool struct {
	*testenv.Cluster
	t      *testing.T
	origin testenv.Origin
	image  []byte
	args   []string
}

func newPool(t *testing.T, nodes, imageBytes int, flags ...string) *pool {
	t.Parallel()
	return startPool(t, nodes, imageBytes, flags...)
}

func startPool(t *testing.T, nodes, imageBytes int, flags ...string) *pool {
	path := testenv.RandomFile(t, int64(imageBytes), 1)
	p := &pool{Cluster: testenv.NewCluster(t), t: t, image: testenv.ReadFile(t, path)}
	// Slow enough for a peer to be the faster way on a busy machine too.
	p.origin = p.AddOrigin(path, 30)
	p.args = slices.Concat([]string{"--cache", "16MiB"}, flags, []string{"image=" + p.origin.URI + ",shared"})
	p.AddNodes(nodes, p.args...)
	return p
}

func (p *pool) checkBlock(c *nbdclient.Client, block int) bool {
	got := make([]byte, imageBlock)
	err := c.Read(inAMinute(), got, int64(block*imageBlock))
	if err != nil || !bytes.Equal(got, p.image[block*imageBlock:][:imageBlock]) {
		p.t.Errorf("block %d is wrong (%v)", block, err)
	}
	return !p.t.Failed()
}

// copyOn reads the image on each node at once, and returns how many times its
// size the origin sent meanwhile.
func (p *pool) copyOn(nodes ...*testenv.Node) float64 {
	before := p.origin.Sent()
	var readers sync.WaitGroup
	for _, node := range nodes {
		c := dialNBD(p.t, node.URI("image"))
		readers.Go(func() {
			defer c.Close()
			for block := range len(p.image) / imageBlock {
				if !p.checkBlock(c, block) {
					return
				}
			}
		})
	}
	readers.Wait()
	return float64(p.origin.Sent()-before) / float64(len(p.image))
}

// awaitPeerCopy has a node forget the image and read it until peers supply it.
func (p *pool) awaitPeerCopy(node *testenv.Node) {
	node.Await("a copy that spares the origin", func() bool {
		node.Run("drop", "image")
		return p.copyOn(node) < 0.1
	})
}

func TestPeersThatCopyTogetherReadTheOriginOnce(t *testing.T) {
	p := newPool(t, 4, 4*size.MiB)
	// BenchmarkPeersCopy has the close figure. This leaves room for a missed deadline.
	if sent := p.copyOn(p.Nodes...); sent > 1.5 {
		t.Errorf("the origin sent %.2f times the image", sent)
	}
	for _, node := range p.Nodes {
		if d := node.Device("image"); d.OriginReadBytes+d.PeerReadBytes != int64(len(p.image)) {
			t.Errorf("%s does not account for each byte once: %+v", node.Address, d)
		}
	}
}

func TestIdlePeersLendTheirMemory(t *testing.T) {
	p := newPool(t, 3, 8*size.MiB, "--cache", "4MiB")
	p.Nodes[0].Await("twice its cache to be cached", func() bool { return p.copyOn(p.Nodes[0]) < 0.1 })
}

func TestPeersOfAnEarlierReleaseShareTheirMemory(t *testing.T) {
	if *earlierRelease == "" {
		t.Skip("needs -earlier")
	}
	p := startPool(t, 2, 8*size.MiB, "--cache", "4MiB")
	t.Setenv("BALLAST_BINARY", *earlierRelease)
	p.AddNodes(2, p.args...)
	for _, node := range p.Nodes {
		node.Await("twice its cache to be cached", func() bool { return p.copyOn(node) < 0.1 })
	}
	p.Nodes[0].Await("all to copy from each other", func() bool { return p.copyOn(p.Nodes...) < 0.2 })
}

func TestThePeersDirectoryRebuildsItself(t *testing.T) {
	p := newPool(t, 3, 2*size.MiB)
	seed, holder, reader := p.Nodes[0], p.Nodes[1], p.Nodes[2]
	p.copyOn(holder)
	seed.Kill() // it is told of no member, so the others must find it
	seed.Restart()
	p.AwaitMembers()
	p.awaitPeerCopy(reader)

	if err := reader.Stop(); err != nil {
		t.Error(err)
	}
	p.awaitPeerCopy(p.AddNodes(1, p.args...)[0])
}

func TestKillingAPeerInMidReadCostsNoByte(t *testing.T) {
	p := newPool(t, 3, 4*size.MiB)
	holder := p.Nodes[0]
	p.copyOn(holder)
	holder.Host.LimitRate(20) // so that it dies with replies half sent
	before, copied := holder.Host.Sent(), make(chan float64)
	go func() { copied <- p.copyOn(p.Nodes[1:]...) }()
	for start := time.Now(); holder.Host.Sent() < before+size.MiB && time.Since(start) < time.Minute; {
		time.Sleep(time.Millisecond)
	}
	holder.Kill()
	sent := <-copied
	if fromPeers := p.Nodes[1].Device("image").PeerReadBytes + p.Nodes[2].Device("image").PeerReadBytes; sent < 0.1 || fromPeers == 0 {
		t.Errorf("the kill was not in mid-read: peers supplied %d bytes, and the origin %.2f of the image", fromPeers, sent)
	}
}

func TestASilentPeerIsLeftAloneUntilItAnswers(t *testing.T) {
	p := newPool(t, 2, 2*size.MiB)
	holder, reader := p.Nodes[0], p.Nodes[1]
	p.copyOn(holder)
	holder.Signal(syscall.SIGSTOP)
	defer holder.Signal(syscall.SIGCONT)
	p.copyOn(reader)
	if slices.Contains(reader.Status().Members, testenv.Member{Address: holder.Address}) {
		t.Error("the silent peer is still being asked")
	}
	holder.Signal(syscall.SIGCONT)
	p.awaitPeerCopy(reader)
}

func TestPeersThatDisagreeOnTheMembersStillRead(t *testing.T) {
	p := newPool(t, 3, 2*size.MiB, "--coop", "ccm", "--cache", "4MiB") // it alone follows one referral with another
	// The newcomer hears from the seed alone, and the seed not from all.
	late := p.AddNode(p.args...)
	for _, node := range p.Nodes[1:3] {
		late.Host.DropFrom(node.Host)
	}
	p.Nodes[0].Host.DropFrom(p.Nodes[1].Host)
	p.copyOn(p.Nodes...)
	for _, node := range p.Nodes {
		node.Host.Reconnect()
	}
	p.AwaitMembers()
}

func TestPeersAreNotAskedWhenTheOriginIsFaster(t *testing.T) {
	t.Parallel()
	path := testenv.RandomFile(t, 32*size.MiB, 1)
	p := &pool{Cluster: testenv.NewCluster(t), t: t, image: testenv.ReadFile(t, path)}
	p.AddNodes(2, "--cache", "64MiB", "image="+path+",shared")
	holder, reader := p.Nodes[0], p.Nodes[1]
	blocks := rand.New(rand.NewPCG(1, 1)).Perm(len(p.image) / imageBlock)
	for _, node := range p.Nodes {
		c := dialNBD(t, node.URI("image"))
		for _, block := range blocks {
			p.checkBlock(c, block)
		}
		holder.Host.LimitRate(10)
	}
	if d := reader.Device("image"); d.PeerReadBytes > d.OriginReadBytes/10 {
		t.Errorf("the slow peer supplied %d bytes, and the origin %d", d.PeerReadBytes, d.OriginReadBytes)
	}
}

const versionBytes = size.MiB + 1000

// versionOf returns which of the versions that fill a file with their number
// data is, or -1 for a mix.
func versionOf(data []byte) int {
	if len(data) != versionBytes || bytes.Count(data, data[:1]) != len(data) {
		return -1
	}
	return int(data[0])
}

func readVersion(path string) (int, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	var data bytes.Buffer
	// In small reads, between which the file is replaced.
	_, err = io.CopyBuffer(struct{ io.Writer }{&data}, struct{ io.Reader }{file}, make([]byte, 64*size.KiB))
	return versionOf(data.Bytes()), err
}

func TestAFileReplacedOnASharedOriginIsNeverMixed(t *testing.T) {
	t.Parallel()
	cluster, origin := testenv.NewCluster(t), t.TempDir()
	var paths []string
	for range 3 {
		point := testenv.MountPoint(t)
		cluster.AddNode("--cache", "8MiB", "--mount", point, "data="+origin+",shared,model=20ms")
		paths = append(paths, filepath.Join(point, "data", "file"))
	}
	cluster.AwaitMembers()
	// Every version has one size and one mtime, as rsync -t might leave them.
	write := func(path string, flags, version int) {
		file, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
		if err == nil {
			_, err = file.Write(bytes.Repeat([]byte{byte(version)}, versionBytes))
			file.Close()
		}
		if err != nil || os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)) != nil {
			t.Fatal("cannot write the file:", err)
		}
	}
	var latest atomic.Int64
	replace := func(directory string) {
		write(directory+"/new", os.O_CREATE, int(latest.Load()+1))
		if err := os.Rename(directory+"/new", directory+"/file"); err != nil {
			t.Fatal(err)
		}
		latest.Add(1)
	}
	check := func(path string) {
		least := int(latest.Load())
		if version, err := readVersion(path); err != nil || version < least {
			t.Errorf("%s gave version %d (%v) once there was %d; -1 is a mix", path, version, err, least)
		}
	}
	checkAll := func() {
		for _, path := range paths {
			check(path)
		}
	}

	replace(origin)
	var readers sync.WaitGroup
	var done atomic.Bool
	finish := func() {
		done.Store(true)
		readers.Wait()
	}
	defer finish()
	for _, path := range paths {
		readers.Go(func() {
			for !done.Load() && !t.Failed() {
				check(path)
			}
		})
	}
	for round := range 12 {
		time.Sleep(time.Duration(round*round) * time.Millisecond)
		if replace([]string{origin, filepath.Dir(paths[round%3])}[round%2]); round%4 == 3 {
			checkAll()
		}
	}
	finish()

	// The same inode, rewritten outside and through a node, while all have its pages.
	for _, path := range []string{origin + "/file", paths[1]} {
		checkAll()
		write(path, 0, int(latest.Add(1)))
	}
	checkAll()
	if !slices.ContainsFunc(cluster.Nodes, func(n *testenv.Node) bool { return n.Device("data").PeerReadBytes > 0 }) {
		t.Error("no page came from a peer")
	}
}

func TestSmallFilesComeFromPeers(t *testing.T) {
	t.Parallel()
	cluster, origin := testenv.NewCluster(t), t.TempDir()
	sizes := []int{0, 1, 512, 4095, 4096, 4097, 256*size.KiB + 1}
	for i, length := range sizes {
		if err := os.WriteFile(fmt.Sprint(origin, "/", i), testenv.RandomBytes(length, byte(i)), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	points := []string{testenv.MountPoint(t), testenv.MountPoint(t)}
	for _, point := range points {
		cluster.AddNode("--cache", "8MiB", "--mount", point, "data="+origin+",shared,model=50ms")
	}
	cluster.AwaitMembers()
	reader := cluster.Nodes[1]
	reader.Await("every file to come from the peer", func() bool {
		reader.Run("drop", "data")
		before := reader.Device("data").OriginReadBytes
		for _, point := range points {
			for i, length := range sizes {
				if !bytes.Equal(testenv.ReadFile(t, fmt.Sprint(point, "/data/", i)), testenv.RandomBytes(length, byte(i))) {
					t.Fatalf("the file of %d bytes is wrong", length)
				}
			}
		}
		return reader.Device("data").OriginReadBytes == before
	})
}
