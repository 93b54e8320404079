// Package boot tells systemd what a daemon's config needs at boot, and what
// needs the daemon.
package boot

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/storage/topology"
)

const service = "ballast.service"

// DropIns returns the text of a drop-in for each unit that needs one. The service
// comes after its sources' mounts and before the fstab's file systems that lie on
// its devices, and so stops between the two.
func DropIns(c config.Config, fstab string) map[string]string {
	dropIns := map[string]string{}
	lines := needs(c)
	for _, point := range mountsOn(c, fstab) {
		dropIns[unit.UnitNamePathEscape(point)+".mount"] = "[Unit]\nRequires=" + service + "\nAfter=" + service + "\n"
	}
	if len(dropIns) > 0 {
		// A service normally comes after every local file system, which would be a cycle.
		lines = append(lines, "DefaultDependencies=no", "Conflicts=shutdown.target", "Before=shutdown.target",
			"After=systemd-journald.socket systemd-remount-fs.service systemd-modules-load.service")
	}
	slices.Sort(lines)
	dropIns[service] = "[Unit]\n" + strings.Join(slices.Compact(lines), "\n") + "\n"
	return dropIns
}

func needs(c config.Config) (lines []string) {
	paths := []string{c.Tier, c.Key, c.TLSCertificates, parent(c.Mount)}
	network := c.PeerListen != ""
	for _, address := range []listen.Address{c.NBD, c.Admin, c.Metrics} {
		path, _ := address.Path()
		paths, network = append(paths, parent(path)), network || address.Exposed()
	}
	for _, dev := range c.Devices {
		paths = append(paths, dev.Model, parent(dev.At))
		switch {
		case dev.IsURI():
			network = network || !strings.Contains(dev.Source, "+unix:")
		case dev.Optional: // To wait for it would keep the others from starting.
		case strings.HasPrefix(dev.Source, "/dev/") && !strings.HasPrefix(dev.Source, "/dev/shm/"):
			device := unit.UnitNamePathEscape(dev.Source) + ".device"
			lines = append(lines, "Wants="+device, "After="+device)
		default:
			paths = append(paths, dev.Source)
		}
	}
	for _, path := range paths {
		if filepath.IsAbs(path) {
			lines = append(lines, fmt.Sprintf(`RequiresMountsFor="%s"`, quoter.Replace(filepath.Clean(path))))
		}
	}
	if network {
		lines = append(lines, "Wants=network-online.target", "After=network-online.target")
	}
	return lines
}

// quoter keeps a path one word of one line.
var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "%", "%%", "\n", " ", "\r", " ")

func parent(path string) string {
	if !filepath.IsAbs(path) {
		return ""
	}
	return filepath.Dir(filepath.Clean(path))
}

// mountsOn returns the mount points of the fstab's lines whose source lies in one
// of the daemon's mounts, or that name the service in x-systemd.requires.
func mountsOn(c config.Config, fstab string) (points []string) {
	own := []string{c.Mount}
	for _, dev := range c.Devices {
		own = append(own, dev.OwnMount())
	}
	for line := range strings.Lines(fstab) {
		fields := strings.Fields(line)
		if len(fields) < 3 || strings.HasPrefix(fields[0], "#") || !filepath.IsAbs(fields[1]) {
			continue
		}
		source := filepath.Clean(topology.Unescape(fields[0])) + "/"
		isOn := func(mount string) bool { return mount != "" && strings.HasPrefix(source, filepath.Clean(mount)+"/") }
		if slices.ContainsFunc(own, isOn) || len(fields) > 3 && slices.Contains(strings.Split(fields[3], ","), "x-systemd.requires="+service) {
			points = append(points, topology.Unescape(fields[1]))
		}
	}
	return points
}
