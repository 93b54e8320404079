//go:build vmguest

package vm

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// TestMountOverNFS also covers a kernel that cannot map files open for direct I/O.
func TestMountOverNFS(t *testing.T) {
	testenv.Run(t, "modprobe", "fuse")
	exported := t.TempDir()
	exportOverNFS(t, exported)
	nfs, _ := mount(t, "127.0.0.1:/", "nfs4", "vers=4.1,addr=127.0.0.1,clientaddr=127.0.0.1")
	point := testenv.MountPoint(t)
	daemon := testenv.Serve(t, "--cache", "32MiB", "--mount", point, "nas="+nfs)
	nas := point + "/nas"
	shell := func(t *testing.T, script string) string { return testenv.Run(t, "sh", "-ec", `cd "$0"; `+script, nas) }
	put := func(fill byte, length int) []byte {
		data := bytes.Repeat([]byte{fill}, length)
		must(t, os.WriteFile(exported+"/file", data, 0o644))
		return data
	}

	t.Run("each version is fetched once", func(t *testing.T) {
		for fill, length := range []int{size.MiB, size.MiB, 100, 5000} {
			want, before := put(byte(fill), length), daemon.Device("nas").OriginReadBytes
			for range 3 {
				if !bytes.Equal(testenv.ReadFile(t, nas+"/file"), want) {
					t.Fatalf("version %d was not seen", fill)
				}
			}
			if status := daemon.Device("nas"); status.OriginReadBytes-before != int64(length) || status.LatencySource != "self" {
				t.Errorf("after %d bytes and then version %d: %+v", before, fill, status)
			}
		}
	})
	t.Run("versions do not mix", func(t *testing.T) {
		put('a', 8*size.MiB)
		file, err := os.OpenFile(nas+"/file", os.O_RDONLY|syscall.O_DIRECT, 0)
		must(t, err)
		defer file.Close()
		got := make([]byte, 64*size.KiB)
		_, err = file.ReadAt(got[:4096], size.MiB)
		must(t, err)
		put('b', 8*size.MiB)
		_, err = file.ReadAt(got, size.MiB)
		if must(t, err); bytes.Count(got, []byte("b")) != len(got) {
			t.Errorf("%d bytes are old", bytes.Count(got, []byte("a")))
		}
	})
	t.Run("written files stay cached", func(t *testing.T) {
		before := daemon.Device("nas").OriginReadBytes
		shell(t, "seq 10000 >new; mv new kept; chmod 600 kept; seq 10000 | cmp - kept")
		if read := daemon.Device("nas").OriginReadBytes - before; read != 0 {
			t.Errorf("%d bytes were fetched", read)
		}
	})
	t.Run("our write hides no other host's", func(t *testing.T) {
		for _, writes := range []int{1, 100} {
			want := put('a', 64*size.KiB)
			ours, err := os.OpenFile(nas+"/file", os.O_RDWR, 0)
			theirs, theirErr := os.OpenFile(exported+"/file", os.O_WRONLY, 0)
			must(t, errors.Join(err, theirErr))
			testenv.ReadFile(t, nas+"/file")
			for i := range writes {
				if i == writes-1 {
					_, theirErr = theirs.WriteAt([]byte("theirs"), 32*size.KiB)
				}
				_, err = ours.WriteAt([]byte("ours"), 0)
				must(t, errors.Join(err, theirErr))
			}
			must(t, errors.Join(ours.Close(), theirs.Close()))
			copy(want, "ours")
			copy(want[32*size.KiB:], "theirs")
			if !bytes.Equal(testenv.ReadFile(t, nas+"/file"), want) {
				t.Errorf("after %d writes, the mount shows the wrong bytes", writes)
			}
		}
	})
	t.Run("removal", func(t *testing.T) {
		if got := shell(t, "echo text >f; exec <f; rm f; cat"); got != "text\n" {
			t.Errorf("a removed file that is open holds %q", got)
		}
		for range 20 {
			must(t, errors.Join(os.Mkdir(nas+"/d", 0o755), os.WriteFile(nas+"/d/f", []byte("text"), 0o644), os.RemoveAll(nas+"/d")))
		}
	})
	t.Run("programs", func(t *testing.T) {
		for _, engine := range []string{"psync", "mmap"} {
			testenv.Fio(t, "--filename="+nas+"/"+engine, "--ioengine="+engine, "--rw=randwrite", "--bs=16k", "--size=1m", "--verify=crc32c")
		}
		shell(t, "tar -C /etc -cf etc.tar apt; tar -xpf etc.tar; tar -df etc.tar; rm -r apt")
		got := shell(t, `sqlite3 db "PRAGMA journal_mode=wal; CREATE TABLE t AS SELECT * FROM generate_series(1, 9999); PRAGMA integrity_check"`)
		if got != "wal\nok\n" {
			t.Errorf("SQLite says %q", got)
		}
	})
	must(t, daemon.Stop())
}

// The guest's kernel is older than 6.6.
func TestADisksFileCanBeMappedShared(t *testing.T) {
	testenv.Run(t, "modprobe", "fuse")
	image, point := testenv.SparseFile(t, size.MiB), testenv.MountPoint(t)
	daemon := testenv.Serve(t, "--cache", "4MiB", "--policy", "none", "--mount", point, "disk="+image)
	testenv.Fio(t, "--filename="+point+"/disk", "--ioengine=mmap", "--rw=write", "--bs=64k", "--size=1m", "--buffer_pattern=0x61", "--end_fsync=1")
	must(t, daemon.Stop())
	if got := bytes.Count(testenv.ReadFile(t, image), []byte("a")); got != size.MiB {
		t.Errorf("%d of the mapping's bytes reached the source", got)
	}
}
