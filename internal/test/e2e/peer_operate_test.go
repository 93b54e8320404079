package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// loopbackPeer is a node that needs no root.
type loopbackPeer struct {
	*testenv.Daemon
	key, address string
}

func servePeer(t *testing.T, key string, args ...string) loopbackPeer {
	t.Helper()
	address := testenv.FreeAddress(t)
	flags := []string{"--cache", "8MiB", "--latency", "self", "--key", key, "--peer-listen", address}
	return loopbackPeer{testenv.Serve(t, append(flags, args...)...), key, address}
}

func (p loopbackPeer) joinedBy(t *testing.T, args ...string) loopbackPeer {
	t.Helper()
	return servePeer(t, p.key, append([]string{"--join", p.address}, args...)...)
}

func TestPeersThatDoNotMatchAreRefused(t *testing.T) {
	t.Parallel()
	image := testenv.RandomFile(t, size.MiB, 1)
	seed := servePeer(t, testenv.NewKey(t), "image="+image+",shared")
	own, listen := "own="+testenv.SparseFile(t, size.MiB), "--peer-listen=127.0.0.1:0"
	joining := func(args ...string) []string {
		return append([]string{listen, "--key", seed.key, "--join", seed.address}, args...)
	}
	for want, args := range map[string][]string{
		"has another key":        joining("--key", testenv.NewKey(t), own),
		"the same --page":        joining("--page", "8KiB", own),
		"contents differ":        joining("image=" + testenv.RandomFile(t, size.MiB, 2) + ",shared"),
		"has 1048576 bytes":      joining("image=" + testenv.RandomFile(t, 2*size.MiB, 1) + ",shared"),
		"choose from auto":       joining("--coop", "l2s", own),
		"writeback at the home":  joining("disk=peer://disk,writeback"),
		"names no device":        joining("disk=peer://"),
		"image is read-only":     joining("image=" + image + ",shared,writeback"),
		"choose another --peer-": joining("--peer-listen", seed.address, own),
		"as HOST:PORT":           joining("--join", "127.0.0.1", own),
		"ballast keygen":         {listen, own},
		"give --peer-listen":     {"disk=peer://disk"},
	} {
		serve := []string{"serve", "--cache=8MiB", "--latency=self", "--admin", "unix:" + testenv.SocketPath(t), "--nbd", "unix:" + testenv.SocketPath(t)}
		p := testenv.Start(t, testenv.Ballast(t), append(serve, args...)...)
		if err := p.Wait(); err == nil || !strings.Contains(p.Output(), want) {
			t.Errorf("serve %v ended with %v and said %q, want a failure about %q", args, err, p.Output(), want)
		}
	}
	seed.Await("the seed to be alone", func() bool { return len(seed.Status().Members) == 1 })
}

func TestStatusAndMetricsShowPeers(t *testing.T) {
	t.Parallel()
	home := servePeer(t, testenv.NewKey(t), "disk="+testenv.RandomFile(t, size.MiB, 1))
	metrics := testenv.FreeAddress(t)
	node := home.joinedBy(t, "--metrics", metrics, "disk=peer://disk")
	page := make([]byte, 4096)
	// A page that only the device has, then one that the home has, and that again.
	for _, err := range []error{
		dialNBD(t, node.URI("disk")).Read(inAMinute(), page, 0),
		dialNBD(t, home.URI("disk")).Read(inAMinute(), page, 512*size.KiB),
		dialNBD(t, node.URI("disk")).Read(inAMinute(), page, 512*size.KiB),
		dialNBD(t, node.URI("disk")).Read(inAMinute(), page, 512*size.KiB),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	response, err := http.Get("http://" + metrics + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	scraped, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	disk := node.Device("disk")
	if disk.OriginReadBytes == 0 || disk.OriginReadBytes+disk.PeerReadBytes != 8192 {
		t.Errorf("after two misses: %+v", disk)
	}
	shown := node.Run("status") + string(scraped)
	for _, line := range []string{
		fmt.Sprintf("disk +4KiB +%s +%s", size.Format(disk.PeerReadBytes), size.Format(disk.OriginReadBytes)),
		home.address + " +auto +alive", node.address + " +auto +this node",
		"ballast_members 2", fmt.Sprintf(`ballast_\w*peer_read_bytes_total\{device="disk"\} %d`, disk.PeerReadBytes),
	} {
		if !regexp.MustCompile("(?m)^" + line + "$").MatchString(shown) {
			t.Errorf("no line is %q in:\n%s", line, shown)
		}
	}
}

func TestPeersSeeEachKindOfChange(t *testing.T) {
	t.Parallel()
	const length = 3*size.MiB + 1234
	path, want := testenv.RandomFile(t, length, 1), testenv.RandomBytes(length, 1)
	home := servePeer(t, testenv.NewKey(t), "disk="+path)
	point := testenv.MountPoint(t)
	writer, reader := home.joinedBy(t, "disk=peer://disk"), home.joinedBy(t, "--mount", point, "copy=peer://disk,ro")
	remote, local := dialNBD(t, writer.URI("disk")), dialNBD(t, home.URI("disk"))
	for i, change := range []struct{ off, length int }{{0, 1}, {4095, 2}, {length - 2000, 2000}, {100, 2 * size.MiB}, {8192, 70_000}, {5000, 9000}} {
		var err error
		c, data := remote, want[change.off:][:change.length]
		if i%2 == 1 {
			c = local
		}
		if copy(data, testenv.RandomBytes(change.length, byte(i+2))); i < 4 {
			err = c.Write(inAMinute(), data, int64(change.off))
		} else {
			clear(data)
			err = c.Zero(inAMinute(), int64(change.off), int64(change.length), true)
		}
		if err != nil || !bytes.Equal(testenv.ReadFile(t, point+"/copy"), want) || !bytes.Equal(testenv.ReadFile(t, path), want) {
			t.Fatalf("%+v did not reach the other node and the device (%v)", change, err)
		}
	}
	if dialNBD(t, reader.URI("copy")).Write(inAMinute(), []byte{1}, 0) == nil {
		t.Error("a read-only attachment took a write")
	}
}

func TestAPeersFlushTellsOfWritesThatItsHomeLost(t *testing.T) {
	t.Parallel()
	path := testenv.SparseFile(t, size.MiB)
	home := servePeer(t, testenv.NewKey(t), "disk="+path+",writeback")
	c := dialNBD(t, home.joinedBy(t, "disk=peer://disk").URI("disk"))
	if err := errors.Join(c.Write(inAMinute(), []byte("kept"), 0), home.Stop()); err != nil {
		t.Fatal(err)
	}
	home.Restart()
	if err := c.Flush(inAMinute()); err != nil || !bytes.HasPrefix(testenv.ReadFile(t, path), []byte("kept")) {
		t.Fatalf("a home that stopped in order lost a write (%v)", err)
	}
	if err := c.Write(inAMinute(), []byte("lost"), 0); err != nil {
		t.Fatal(err)
	}
	home.Kill()
	home.Restart()
	if first, second := c.Flush(inAMinute()), c.Flush(inAMinute()); first == nil || second != nil {
		t.Errorf("after the home's crash, flushes gave %v and %v, want one error", first, second)
	}
}

func TestAPeerRefusesAHomeThatComesBackWithAnotherDisk(t *testing.T) {
	t.Parallel()
	path := testenv.SparseFile(t, size.MiB)
	home := servePeer(t, testenv.NewKey(t), "disk="+path)
	node := home.joinedBy(t, "disk=peer://disk")
	if err := dialNBD(t, node.URI("disk")).Read(inAMinute(), make([]byte, 1), 0); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(home.Stop(), os.Truncate(path, 2*size.MiB)); err != nil {
		t.Fatal(err)
	}
	home.Restart()
	node.Await("the refusal", func() bool { return strings.Contains(node.Output(), "remove the device and add it again") })
}
