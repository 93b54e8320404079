package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// slowModel is far slower than any disk that holds a test's tier.
const slowModel = ",model=40ms"

const tieredBytes = 8 * size.MiB

func tierFlags(t *testing.T, more ...string) []string {
	return append([]string{"--cache", "2MiB", "--latency", "self", "--tier", t.TempDir(), "--tier-size", "32MiB"}, more...)
}

// tieredDevice reads one device of a daemon, whose bytes must be those of path.
type tieredDevice struct {
	*testenv.Daemon
	t    *testing.T
	path string
	read func() []byte
}

func tieredDisk(t *testing.T, daemon *testenv.Daemon, path string) tieredDevice {
	return tieredDevice{daemon, t, path, func() []byte {
		client, got := dialNBD(t, daemon.URI("data")), make([]byte, tieredBytes)
		defer client.Close()
		for off := 0; off < len(got); off += 512 * size.KiB {
			if err := client.Read(inAMinute(), got[off:][:512*size.KiB], int64(off)); err != nil {
				t.Fatal(err)
			}
		}
		return got
	}}
}

func tieredFile(t *testing.T, daemon *testenv.Daemon, point, path string) tieredDevice {
	return tieredDevice{daemon, t, path, func() []byte {
		return []byte(testenv.Run(t, "dd", "if="+filepath.Join(point, "data", filepath.Base(path)), "bs=512K", "status=none"))
	}}
}

// pass reads everything, and returns how much the source supplied.
func (d tieredDevice) pass() int64 {
	d.t.Helper()
	before := d.Device("data").OriginReadBytes
	if !bytes.Equal(d.read(), testenv.ReadFile(d.t, d.path)) {
		d.t.Fatal("the bytes differ from the source's")
	}
	return d.Device("data").OriginReadBytes - before
}

func (d tieredDevice) warm() {
	d.t.Helper()
	d.Await("the tier to hold everything", func() bool { return d.pass() == 0 && d.Device("data").TierResidentBytes >= tieredBytes })
}

// awaitWarmAfterKill allows for the latest blocks, which a kill may lose.
func (d tieredDevice) awaitWarmAfterKill() {
	d.t.Helper()
	testenv.Eventually(d.t, "a warm start after kill -9", func() bool {
		d.warm()
		d.Kill()
		d.Restart()
		return d.pass() == 0 && d.Device("data").TierReadBytes >= tieredBytes
	})
}

func overwrite(t *testing.T, path string, seed byte) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, err := file.Write(testenv.RandomBytes(size.MiB+5, seed)); err != nil {
		t.Fatal(err)
	}
}

func TestTheTierIsWarmAfterAKillAndNeverStale(t *testing.T) {
	for _, kind := range []string{"disk", "directory"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			path := testenv.RandomFile(t, tieredBytes, 1)
			var d tieredDevice
			var write func()
			if kind == "disk" {
				d = tieredDisk(t, testenv.Serve(t, tierFlags(t, "data="+path+slowModel)...), path)
				write = func() {
					if err := dialNBD(t, d.URI("data")).Write(inAMinute(), testenv.RandomBytes(70000, 3), 5); err != nil {
						t.Fatal(err)
					}
				}
			} else {
				point := testenv.MountPoint(t)
				d = tieredFile(t, testenv.Serve(t, tierFlags(t, "--mount", point, "data="+filepath.Dir(path)+",nokernelcache"+slowModel)...), point, path)
				write = func() {
					testenv.Run(t, "dd", "if=/dev/urandom", "of="+filepath.Join(point, "data", filepath.Base(path)), "count=3", "conv=notrunc", "status=none")
				}
			}
			d.awaitWarmAfterKill()

			d.Kill()
			overwrite(t, path, 2)
			d.Restart()
			d.warm()

			write()
			d.Kill()
			d.Restart()
			d.warm()

			if d.Run("drop", "data"); d.Device("data").TierResidentBytes != 0 || d.pass() != tieredBytes {
				t.Errorf("drop left %+v", d.Device("data"))
			}
		})
	}
}

func TestDamageToTheTierIsAMiss(t *testing.T) {
	t.Parallel()
	path, dir := testenv.RandomFile(t, tieredBytes, 1), t.TempDir()
	d := tieredDisk(t, testenv.Serve(t, tierFlags(t, "--tier", dir, "data="+path+slowModel)...), path)
	data, index := filepath.Join(dir, "ballast-tier.data"), filepath.Join(dir, "ballast-tier.index")
	for name, harm := range map[string]func() error{
		"other bytes":   func() error { return os.WriteFile(data, testenv.RandomBytes(20*size.MiB, 9), 0o600) },
		"a short file":  func() error { return os.Truncate(data, 3*size.MiB+100) },
		"a wrong index": func() error { return os.WriteFile(index, testenv.RandomBytes(size.MiB, 9), 0o600) },
		"no directory":  func() error { return os.RemoveAll(dir) },
	} {
		d.warm()
		if err := d.Stop(); err != nil {
			t.Fatal(err)
		}
		if err := harm(); err != nil {
			t.Fatal(err)
		}
		if d.Restart(); d.pass() == 0 {
			t.Errorf("with %s, the source was not read", name)
		}
	}
}

func TestTheTierShowsInStatusAndRefusesMistakes(t *testing.T) {
	t.Parallel()
	path, dir := testenv.RandomFile(t, tieredBytes, 1), t.TempDir()
	d := tieredDisk(t, testenv.Serve(t, tierFlags(t, "--tier", dir, "data="+path+slowModel)...), path)
	d.warm()
	if tier := d.Status().Tier; tier.UsedBytes != tieredBytes || tier.WrittenBytes < tieredBytes || !strings.Contains(d.Run("status"), "written in 24 hours") {
		t.Errorf("the tier's status is %+v", tier)
	}
	for want, args := range map[string][]string{
		"another daemon":  {"--tier", dir, "--tier-size", "32MiB"},
		"--tier-size":     {"--tier", t.TempDir()},
		"--tier DIR":      {"--tier-size", "1GiB"},
		"with its unit":   {"--tier", t.TempDir(), "--tier-size", "200"},
		"not a directory": {"--tier", path, "--tier-size", "32MiB"},
	} {
		args = append([]string{"serve", "--cache", "2MiB", "--admin", "unix:" + testenv.SocketPath(t), "--nbd", "unix:" + testenv.SocketPath(t)}, args...)
		if output, err := exec.CommandContext(t.Context(), testenv.Ballast(t), args...).CombinedOutput(); err == nil || !strings.Contains(string(output), want) {
			t.Errorf("%v gave %v and %q, want %q", args, err, output, want)
		}
	}
}

func TestPeersAreServedFromTheTier(t *testing.T) {
	for _, kind := range []string{"home", "image", "directory"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			path, cluster := testenv.RandomFile(t, tieredBytes, 1), testenv.NewCluster(t)
			add := func(source string, flags ...string) tieredDevice {
				if kind != "directory" {
					return tieredDisk(t, cluster.AddNode(append(flags, "data="+source)...).Daemon, path)
				}
				point := testenv.MountPoint(t)
				return tieredFile(t, cluster.AddNode(append(flags, "--mount", point, "data="+source)...).Daemon, point, path)
			}
			own := map[string]string{"home": path, "image": path + ",shared", "directory": filepath.Dir(path) + ",shared,nokernelcache"}[kind] + slowModel
			holder := add(own, tierFlags(t)...)
			holder.warm()
			// Now it has the pages in its tier alone, and has not opened the file.
			if err := holder.Stop(); err != nil {
				t.Fatal(err)
			}
			holder.Restart()
			if kind == "home" {
				own = "peer://data"
			}
			reader := add(own, "--cache", "2MiB")
			reader.Await("the holder's tier to supply the reader", func() bool {
				before := holder.Device("data")
				fromOrigin := reader.pass()
				after := holder.Device("data")
				if kind == "home" {
					fromOrigin = after.OriginReadBytes - before.OriginReadBytes
				}
				return fromOrigin == 0 && after.TierReadBytes-before.TierReadBytes > tieredBytes/2
			})
		})
	}
}

func TestALesseesTierFollowsTheHomesWrites(t *testing.T) {
	t.Parallel()
	path, cluster := testenv.RandomFile(t, tieredBytes, 1), testenv.NewCluster(t)
	home := cluster.AddNode("--cache", "2MiB", "data="+path)
	lessee := tieredDisk(t, cluster.AddNode(tierFlags(t, "data=peer://data"+slowModel)...).Daemon, path)
	lessee.Await("the tier to fill", func() bool { return lessee.pass() == 0 })
	if err := dialNBD(t, home.URI("data")).Write(inAMinute(), testenv.RandomBytes(70000, 3), 5); err != nil {
		t.Fatal(err)
	}
	if read := lessee.pass(); read > size.MiB {
		t.Errorf("a small write cost %d bytes", read)
	}
}

func TestARestartHandsTheTierOver(t *testing.T) {
	t.Parallel()
	path := testenv.RandomFile(t, tieredBytes, 1)
	d := tieredDisk(t, testenv.Serve(t, tierFlags(t, "data="+path+slowModel)...), path)
	d.warm()
	client := dialNBD(t, d.URI("data"))
	for seed := range byte(3) {
		mustSucceed(t, client.Write(inAMinute(), testenv.RandomBytes(70000, seed), 5))
		d.HandOver()
		testenv.Eventually(t, "the index to load", func() bool { return d.Status().Tier.State == "ok" })
		if read := d.pass(); read > size.MiB {
			t.Errorf("the source supplied %d bytes after a restart", read)
		}
	}
}
