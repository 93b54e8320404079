package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

const packaging = "../../../packaging/"

func TestPackagesInstallAndServe(t *testing.T) {
	testenv.NeedTools(t, "bash", "dpkg-deb", "tar", "man", "systemd-analyze", "fio")
	dist, deb, tarball := t.TempDir(), t.TempDir(), t.TempDir()
	testenv.Run(t, "env", "DIST="+dist, "ARCHITECTURES="+runtime.GOARCH, "VERSION=1.2.3", packaging+"dist.sh")
	testenv.Run(t, "dpkg-deb", "-x", dist+"/ballast_1.2.3_"+runtime.GOARCH+".deb", deb)
	testenv.Run(t, "tar", "-xf", dist+"/ballast-1.2.3-linux-"+runtime.GOARCH+".tar.gz", "--strip-components=1", "-C", tarball)

	for prefix, installed := range map[string]string{deb + "/usr": "/usr", tarball: "/usr/local"} {
		binary := prefix + "/bin/ballast"
		if version := testenv.Run(t, binary, "version"); !strings.Contains(version, "1.2.3") {
			t.Errorf("the version is %q", version)
		}
		if page := testenv.Run(t, "man", "-M", prefix+"/share/man", "ballast-serve"); !strings.Contains(page, "noreadahead") {
			t.Errorf("the man page is:\n%s", page)
		}
		testenv.Run(t, binary, "serve", "--check", "--config", prefix+"/share/doc/ballast/examples/ballast.toml")

		for name, dropIn := range map[string][]byte{"ballast.service": testenv.ReadFile(t, packaging+"mount.conf"), "ballast-steer.service": nil} {
			unit := filepath.Join(t.TempDir(), name)
			text := strings.ReplaceAll(string(testenv.ReadFile(t, prefix+"/lib/systemd/system/"+name)), "="+installed+"/bin/", "="+prefix+"/bin/")
			if err := os.WriteFile(unit, append([]byte(text), dropIn...), 0o644); err != nil {
				t.Fatal(err)
			}
			if output, err := exec.Command("systemd-analyze", "verify", "--man=no", unit).CombinedOutput(); err != nil || strings.Contains(string(output), "ballast") {
				t.Errorf("systemd-analyze: %v\n%s", err, output)
			}
		}

		t.Setenv("BALLAST_BINARY", binary)
		daemon := testenv.Serve(t, "--cache", "1MiB", "a="+testenv.SparseFile(t, 2*size.MiB))
		testenv.Fio(t, "--ioengine=nbd", "--uri="+daemon.URI("a"), "--rw=randwrite", "--bs=16k", "--size=2m", "--verify=crc32c")
	}
}

// confine makes the next daemon run with only the capabilities that the unit's files grant.
func confine(t *testing.T, ballast string, files ...string) {
	testenv.NeedTools(t, "setpriv")
	set := "-all"
	for _, file := range files {
		for _, line := range regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)`).FindAllSubmatch(testenv.ReadFile(t, packaging+file), -1) {
			set += strings.NewReplacer("cap_", ",+", " ", "").Replace(strings.ToLower(string(line[1])))
		}
	}
	script := filepath.Join(t.TempDir(), "confined")
	if err := os.WriteFile(script, []byte("#!/bin/sh\nexec setpriv --no-new-privs --bounding-set="+set+` /proc/self/fd/3 "$@" 3<`+ballast), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("BALLAST_BINARY", script)
}

func TestTheUnitsCapabilitiesAreEnough(t *testing.T) {
	ballast := testenv.Ballast(t)
	loop := testenv.Loop(t, testenv.SparseFile(t, size.MiB))
	confine(t, ballast, "ballast.service")
	readWhole(t, openExport(t, testenv.Serve(t, "--cache", "1MiB", "--latency", "ebpf", "a="+loop), "a"))

	confine(t, ballast, "ballast.service", "mount.conf")
	m := serveMount(t, "--allow-other", "dir="+t.TempDir())
	got := m.shell(`chmod 777 dir; setpriv --reuid=7 --regid=8 --clear-groups sh -c 'umask 77; echo a >dir/f'; stat -c %u:%g dir/f; chown 9 dir/f; chmod 0 dir/f; cat dir/f`)
	if got != "7:8\na\n" {
		t.Errorf("the mount gave %q", got)
	}
}

func TestASeparateModuleRunsTheExample(t *testing.T) {
	root, err := filepath.Abs("../../..")
	if err != nil {
		t.Fatal(err)
	}
	const module = "github.com/ballastcache/ballast"
	program := strings.NewReplacer("package cache_test", "package main", "func Example()", "func main()").
		Replace(string(testenv.ReadFile(t, root+"/cache/example_test.go")))
	// It takes this module's requirements, so that it needs no network.
	requirements := strings.Replace(string(testenv.ReadFile(t, root+"/go.mod")), module, "example.test/user", 1)
	dir := t.TempDir()
	for name, text := range map[string]string{
		"main.go": program,
		"go.mod":  requirements + "require " + module + " v0.0.0\nreplace " + module + " => \"" + root + "\"\n",
		"go.sum":  string(testenv.ReadFile(t, root+"/go.sum")),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if output := testenv.Run(t, "go", "run", "-C", dir, "."); output != "ballast: 1 miss, 2 hits\n" {
		t.Errorf("it printed %q", output)
	}
}

func TestAlertsAndDashboard(t *testing.T) {
	exported := string(testenv.ReadFile(t, "../../daemon/metrics/metrics.go"))
	for _, file := range []string{"alerts.yml", "dashboard.json"} {
		for _, metric := range regexp.MustCompile(`ballast_(\w+)`).FindAllSubmatch(testenv.ReadFile(t, packaging+"monitoring/"+file), -1) {
			if !strings.Contains(exported, `("`+string(metric[1])+`",`) {
				t.Errorf("%s uses %s, which the daemon does not export", file, metric[0])
			}
		}
	}
	testenv.Run(t, "promtool", "test", "rules", packaging+"monitoring/alerts_test.yml")

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal(testenv.ReadFile(t, packaging+"monitoring/dashboard.json"), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("the dashboard has no panels: %v", err)
	}
	// promtool parses queries only as rules.
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules += "  - record: panel\n    expr: '" + strings.ReplaceAll(target.Expr, "$__rate_interval", "1m") + "'\n"
		}
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(rules), 0o644); err != nil {
		t.Fatal(err)
	}
	testenv.Run(t, "promtool", "check", "rules", "--lint=none", path)
}
