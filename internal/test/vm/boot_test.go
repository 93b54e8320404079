//go:build vm

package vm

import (
	"bufio"
	"cmp"
	"context"
	_ "embed"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

const module = "github.com/ballastcache/ballast"

//go:embed init.sh
var initScript []byte

var guestPattern = flag.String("guest", "", "run only the guest's tests that match this `regexp`")

// kernel is a Debian kernel package, installed or unpacked under root.
type kernel struct{ root, version string }

func findKernel(t *testing.T) kernel {
	root := cmp.Or(os.Getenv("BALLAST_VM_KERNEL"), "/")
	images, _ := filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))
	if len(images) == 0 {
		t.Fatalf("no kernel in %s: install linux-image-amd64", filepath.Join(root, "boot"))
	}
	return kernel{root, strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-")}
}

// packInitramfs packs root with the given files and modules, and what it takes to
// mount the host's files.
func packInitramfs(t *testing.T, k kernel, root string, modules []string, files map[string][]byte) string {
	put := func(name string, data []byte) {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, data, 0o755))
	}
	busybox, err := exec.LookPath("busybox")
	must(t, err)
	put("bin/busybox", testenv.ReadFile(t, busybox))
	for name, data := range files {
		put(name, data)
	}

	var loaded []string
	wanted := append([]string{"--dirname", k.root, "--set-version", k.version, "--show-depends", "--all", "virtio_pci", "9pnet_virtio", "9p"}, modules...)
	for line := range strings.Lines(testenv.Run(t, "modprobe", wanted...)) {
		if fields := strings.Fields(line); fields[0] == "insmod" && !slices.Contains(loaded, fields[1]) {
			loaded = append(loaded, fields[1])
			put(fmt.Sprintf("modules/%02d-%s", len(loaded), filepath.Base(fields[1])), testenv.ReadFile(t, fields[1]))
		}
	}

	archive := filepath.Join(t.TempDir(), "initramfs")
	testenv.Run(t, "sh", "-ec", `cd "$1"; find . | busybox cpio -o -H newc >"$2"`, "sh", root, archive)
	return archive
}

func packTests(t *testing.T, k kernel) string {
	root := t.TempDir()
	tests := filepath.Join(root, "tests") + "/"
	testenv.Run(t, "go", "build", "-buildvcs=false", "-o", tests, module+"/cmd/ballast")
	testenv.Run(t, "go", "test", "-c", "-vet=off", "-tags", "vmguest", "-o", tests, module+"/bpf", module+"/internal/steer/pagecache", module+"/internal/test/vm")
	return packInitramfs(t, k, root, nil, map[string][]byte{"init": initScript, "tests/pattern": []byte(*guestPattern)})
}

func machineArguments(k kernel, initramfs, commandLine string) []string {
	share := func(tag, path string) string {
		return "local,security_model=none,readonly=on,multidevs=remap,mount_tag=" + tag + ",path=" + path
	}
	return []string{
		"-accel", "tcg", "-machine", "q35", "-m", "1024", "-nodefaults", "-nographic", "-serial", "stdio", "-no-reboot",
		"-kernel", filepath.Join(k.root, "boot", "vmlinuz-"+k.version), "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests " + commandLine,
		"-virtfs", share("host", "/"), "-virtfs", share("modules", filepath.Join(k.root, "lib", "modules")),
	}
}

func diskArguments(t *testing.T) []string {
	args := []string{
		"-device", "virtio-scsi-pci", "-device", "nvme,id=plain,serial=plain",
		"-device", "nvme-subsys,id=shared,nqn=shared",
		"-device", "nvme,id=left,serial=shared,subsys=shared", "-device", "nvme,id=right,serial=shared,subsys=shared",
	}
	for i, device := range []string{"virtio-blk-pci", "scsi-hd", "nvme-ns,bus=plain,shared=off", "nvme-ns,bus=left,shared=on"} {
		args = append(args,
			"-drive", fmt.Sprintf("id=disk%d,if=none,format=raw,cache=unsafe,file=%s", i, testenv.SparseFile(t, 512*size.MiB)),
			"-device", fmt.Sprintf("%s,drive=disk%d", device, i))
	}
	return args
}

func TestGuestPasses(t *testing.T) {
	for _, tool := range []string{"qemu-system-x86_64", "busybox", "modprobe", "fio", "dmsetup", "mdadm", "mkfs.btrfs", "nbd-client", "sqlite3", "tc"} {
		if _, err := exec.LookPath(tool); err != nil {
			t.Fatalf("%v: install the packages that docs/development.md lists, and have /usr/sbin on PATH", err)
		}
	}
	k := findKernel(t)
	console := boot(t, append(machineArguments(k, packTests(t, k), "ballast_vmtest"), diskArguments(t)...))
	if !slices.ContainsFunc(console, func(line string) bool {
		return strings.HasPrefix(line, "guest tests on ") && strings.HasSuffix(line, " exited with 0")
	}) {
		t.Fatal("the guest's tests did not pass")
	}
}

// boot runs a guest until it powers off, and returns the lines of its console.
func boot(t *testing.T, args []string) []string {
	ctx := t.Context()
	if deadline, ok := t.Deadline(); ok {
		// Leave time to show what the guest has printed.
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline.Add(-10*time.Second))
		defer cancel()
	}
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", args...)
	qemu.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	console, err := qemu.StdoutPipe()
	must(t, err)
	qemu.Stderr = qemu.Stdout
	must(t, qemu.Start())

	var printed []string
	for lines := bufio.NewScanner(console); lines.Scan(); {
		line := printable.Line(lines.Text()) // the firmware would clear the screen
		fmt.Fprintln(t.Output(), "|", line)
		printed = append(printed, line)
	}
	if err := qemu.Wait(); err != nil {
		t.Fatalf("the guest did not power off (QEMU: %v, time limit: %v)", err, ctx.Err())
	}
	return printed
}
