//go:build vmguest

package vm

import (
	"os"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestNFSSharesTheMountAgain(t *testing.T) {
	testenv.Run(t, "modprobe", "fuse")
	source, point := testenv.PublicDir(t), testenv.MountPoint(t)
	testenv.Serve(t, "--cache", "8MiB", "--latency", "self", "--allow-other", "--mount", point, "dir="+source)
	exportOverNFS(t, point+"/dir")
	nfs, _ := mount(t, "127.0.0.1:/", "nfs4", "vers=4.1,noac,addr=127.0.0.1,clientaddr=127.0.0.1")
	must(t, os.MkdirAll(source+"/a/b", 0o755))
	must(t, os.WriteFile(source+"/a/b/old", []byte("old\n"), 0o644))
	// The client's working directory is a handle, which must outlast the kernel's inodes.
	got := testenv.Run(t, "sh", "-ec", `cd "$0/a/b"; echo new >new; echo 2 >/proc/sys/vm/drop_caches
		mv new moved; cat old moved "$1/a/b/moved"; rm old; ls`, nfs, source)
	if want := "old\nnew\nnew\nmoved\n"; got != want {
		t.Errorf("over NFS the commands gave %q, want %q", got, want)
	}
}
