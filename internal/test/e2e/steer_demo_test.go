package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// demoObjects returns a file, with its text, for each of a running demo's children
// and loop devices, and for its cgroup. It changes or goes when its object goes.
func demoObjects(t *testing.T, demo *testenv.Process) map[string]string {
	objects := map[string]string{}
	tasks, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*", demo.PID()))
	for _, task := range tasks {
		children, _ := os.ReadFile(task + "/children") // The thread may have ended.
		for _, child := range strings.Fields(string(children)) {
			command, _ := os.ReadFile("/proc/" + child + "/cmdline")
			objects["/proc/"+child+"/cmdline"] = string(command)
			// It could not exit as the last process that has them mounted.
			if mounts, _ := os.ReadFile("/proc/" + child + "/mounts"); strings.Contains(string(command), "\x00serve\x00") && strings.Contains(string(mounts), " /tmp/hdd ") {
				t.Error("the disks' server sees the file systems that are on them")
			}
			// The child that will remove the cgroup has its path as an argument.
			if group := regexp.MustCompile(`/sys/fs/cgroup/[^\x00]+`).Find(command); group != nil {
				path := string(group) + "/cgroup.type"
				if _, err := os.Stat(path); err != nil {
					path = string(group) + "/notify_on_release"
				}
				objects[path] = string(testenv.ReadFile(t, path))
			}
		}
		mounts, _ := os.ReadFile(task + "/mounts")
		for _, match := range regexp.MustCompile(`/dev/(loop\d+) /tmp/(?:ssd|hdd|nas) `).FindAllSubmatch(mounts, -1) {
			path := "/sys/block/" + string(match[1]) + "/diskseq"
			objects[path] = string(testenv.ReadFile(t, path))
		}
	}
	return objects
}

func TestSteerDemoLeavesNothingBehind(t *testing.T) {
	testenv.NeedTools(t, "mkfs.ext4")
	// These two skip the test on a machine without FUSE or cgroups.
	testenv.MountPoint(t)
	testenv.MemoryCgroup(t, size.GiB)
	for _, signal := range []syscall.Signal{0, syscall.SIGINT, syscall.SIGKILL} {
		demo := testenv.StartCommand(t, exec.Command(testenv.Ballast(t), "demo", "--steer", "--for", "1500ms"))
		demo.Await("the steered run", func() bool { return strings.Contains(demo.Output(), "\nsteer ") })
		demo.Signal(syscall.SIGSTOP)
		objects := demoObjects(t, demo)
		demo.Signal(signal)
		demo.Signal(syscall.SIGCONT)
		if err := demo.Wait(); signal == 0 && (err != nil || !strings.Contains(demo.Output(), "Speed-up: ")) {
			t.Errorf("the demo gave %v", err)
		}
		if len(objects) != 7 {
			t.Errorf("the demo had %q, not three children, three disks and a cgroup", objects)
		}
		for path, was := range objects {
			testenv.Eventually(t, path+" to go", func() bool {
				now, err := os.ReadFile(path)
				return err != nil || string(now) != was
			})
		}
	}
	if output, err := testenv.AsNobody(t, nil, "demo", "--steer").CombinedOutput(); err == nil || !strings.Contains(string(output), "sudo") {
		t.Errorf("without root it gave %v:\n%s", err, output)
	}
}
