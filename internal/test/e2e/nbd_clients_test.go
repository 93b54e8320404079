package e2e

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

func expectSameFiles(t *testing.T, got, want string) {
	t.Helper()
	if !bytes.Equal(testenv.ReadFile(t, got), testenv.ReadFile(t, want)) {
		t.Errorf("%s differs from %s", got, want)
	}
}

func TestNbdinfoDescribesTheExports(t *testing.T) {
	testenv.NeedTools(t, "nbdinfo")
	daemon := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, 4097), "b="+testenv.SparseFile(t, 0)+",ro")
	type export struct {
		Name      string   `json:"export-name"`
		Size      int64    `json:"export-size"`
		ReadOnly  bool     `json:"is_read_only"`
		MultiConn bool     `json:"can_multi_conn"`
		Contexts  []string `json:"contexts"`
	}
	var info struct {
		Protocol   string
		Structured bool
		Exports    []export
	}
	report := testenv.Run(t, "nbdinfo", "--list", "--json", daemon.URI(""))
	if err := json.Unmarshal([]byte(report), &info); err != nil {
		t.Fatal(err)
	}
	contexts := []string{"base:allocation"}
	want := []export{{"a", 4097, false, true, contexts}, {"b", 0, true, true, contexts}}
	if info.Protocol != "newstyle-fixed" || !info.Structured || !reflect.DeepEqual(info.Exports, want) {
		t.Errorf("nbdinfo reports %s", report)
	}
}

func TestRealClientsThroughASmallCache(t *testing.T) {
	testenv.NeedTools(t, "nbdcopy", "qemu-img", "fio")
	const length = 16 * size.MiB
	for name, option := range map[string]string{"write-through": "", "write-back": ",writeback"} {
		t.Run(name, func(t *testing.T) {
			disk, odd := testenv.SparseFile(t, length), testenv.SparseFile(t, length+1)
			daemon := testenv.Serve(t, "--cache", "2MiB", "disk="+disk+option, "odd="+odd+option)

			source, copied := testenv.RandomFile(t, length+1, 1), filepath.Join(t.TempDir(), "copy")
			testenv.Run(t, "nbdcopy", "--connections=4", "--threads=4", "--flush", source, daemon.URI("odd"))
			expectSameFiles(t, odd, source)
			testenv.Run(t, "nbdcopy", "--request-size=8388608", daemon.URI("odd"), copied)
			expectSameFiles(t, copied, source)

			source = testenv.RandomFile(t, length, 2)
			testenv.Run(t, "qemu-img", "convert", "-n", "-W", "-t", "writeback", "-f", "raw", "-O", "raw", source, daemon.URI("disk"))
			testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, daemon.URI("disk"))
			expectSameFiles(t, disk, source)

			result := testenv.Fio(t, "--ioengine=nbd", "--uri="+daemon.URI("disk"), "--rw=randwrite", "--bsrange=512-128k",
				"--iodepth=32", "--verify=crc32c", "--verify_backlog=64", "--verify_fatal=1", "--size=16m")
			if result.Write.Bytes < length/2 || result.Read.Bytes < length/2 {
				t.Errorf("fio wrote %d bytes and verified %d", result.Write.Bytes, result.Read.Bytes)
			}
			if status := daemon.Device("disk"); status.Hits == 0 || status.Misses == 0 || status.ResidentBytes > 2*size.MiB {
				t.Errorf("want hits and misses within the cache's size, got %+v", status)
			}
		})
	}
}

func TestCopiesOfASparseImageStaySparse(t *testing.T) {
	testenv.NeedTools(t, "nbdcopy", "qemu-img", "qemu-io")
	const length = 64 * size.MiB
	expectSparseCopy := func(t *testing.T, path, source string) {
		t.Helper()
		var stat syscall.Stat_t
		if err := syscall.Stat(path, &stat); err != nil || stat.Blocks*512 > 4*size.MiB {
			t.Errorf("%s takes %d bytes (%v) for 2 MiB of data", path, stat.Blocks*512, err)
		}
		testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", path, source)
	}
	for name, option := range map[string]string{"write-through": "", "write-back": ",writeback"} {
		t.Run(name, func(t *testing.T) {
			source, disk := testenv.SparseFile(t, length), testenv.RandomFile(t, length, 1)
			testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 1 3M 1M", source)
			daemon := testenv.Serve(t, "--cache", "16MiB", "disk="+disk+option)
			uri := daemon.URI("disk")
			testenv.Run(t, "nbdcopy", "--flush", source, uri)

			// Under write-back this lands on what is still a hole in the file.
			const write = "h = nbd.NBD(); h.connect_uri(sys.argv[1]); h.pwrite(b'\\2' * (1 << 20), 40 << 20)"
			testenv.Libnbd(t, write, uri)
			testenv.Run(t, "qemu-io", "-f", "raw", "-c", "write -P 2 40M 1M", source)

			// Neither client may look for zeroes itself.
			copied := filepath.Join(t.TempDir(), "copy")
			testenv.Run(t, "nbdcopy", "--sparse=0", uri, copied)
			expectSparseCopy(t, copied, source)
			var extents []struct{ Length, Type int64 }
			if err := json.Unmarshal([]byte(testenv.Run(t, "nbdinfo", "--map", "--json", uri)), &extents); err != nil || len(extents) != 5 {
				t.Errorf("the map is %v (%v), want two runs of data among holes", extents, err)
			}
			daemon.Run("flush")
			expectSparseCopy(t, disk, source)
		})
	}
}

func TestNBDOverTLS(t *testing.T) {
	testenv.NeedTools(t, "nbdcopy", "nbdinfo", "qemu-img")
	certificates, address := testenv.Certificates(t), testenv.FreeAddress(t)
	source, disk := testenv.RandomFile(t, 4*size.MiB, 1), testenv.SparseFile(t, 4*size.MiB)
	testenv.Serve(t, "--cache", "1MiB", "--nbd", address, "--tls-certificates", certificates, "disk="+disk)
	secure := "nbds://" + address + "/disk?tls-certificates="

	testenv.Run(t, "nbdcopy", source, secure+certificates)
	expectSameFiles(t, disk, source)
	host, port, _ := strings.Cut(address, ":")
	testenv.Run(t, "qemu-img", "compare", "--object", "tls-creds-x509,id=tls,endpoint=client,dir="+certificates, "--image-opts",
		"driver=nbd,export=disk,tls-creds=tls,host="+host+",port="+port, "driver=file,filename="+source)

	anonymous := t.TempDir()
	if err := os.Link(filepath.Join(certificates, "ca-cert.pem"), filepath.Join(anonymous, "ca-cert.pem")); err != nil {
		t.Fatal(err)
	}
	for _, uri := range []string{"nbd://" + address + "/disk", secure + anonymous} {
		if output, err := exec.Command("nbdinfo", "--size", uri).CombinedOutput(); err == nil {
			t.Errorf("%s was served: %s", uri, output)
		}
	}

	// One daemon fronts the other.
	front := testenv.Serve(t, "--cache", "1MiB", "far="+secure+certificates)
	testenv.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", source, front.URI("far"))
}
