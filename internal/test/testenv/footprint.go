package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// BPFObjects returns what the kernel says of each BPF map, program and link that
// the process holds, with keys such as map_id and memlock.
func (p *Process) BPFObjects() (objects []map[string]int64) {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p.PID()))
	for _, path := range paths {
		text, _ := os.ReadFile(path) // The descriptor may have been closed since.
		if info := parseNumbers(string(text)); info["map_id"] != 0 || info["prog_id"] != 0 {
			objects = append(objects, info)
		}
	}
	return objects
}

// Footprint returns the memory that the process itself costs: its heap, its
// resident code, its page tables and its BPF objects. Unlike [Process.RSS] it
// leaves out the pages of other files that the process has mapped.
func (p *Process) Footprint() (bytes int64) {
	p.tb.Helper()
	proc := fmt.Sprintf("/proc/%d/", p.PID())
	status := parseNumbers(string(ReadFile(p.tb, proc+"status")))
	bytes = (status["RssAnon"] + status["RssShmem"] + status["VmPTE"]) << 10

	program, err := os.Readlink(proc + "exe")
	check(p.tb, err)
	for _, rest := range strings.Split(string(ReadFile(p.tb, proc+"smaps")), " "+program+"\n")[1:] {
		text, _, _ := strings.Cut(rest, "VmFlags:")
		mapping := parseNumbers(text)
		bytes += (mapping["Rss"] - mapping["Anonymous"]) << 10
	}

	counted := map[[2]int64]bool{}
	for _, object := range p.BPFObjects() {
		if id := [2]int64{object["map_id"], object["prog_id"]}; object["memlock"] > 0 && !counted[id] {
			counted[id] = true
			bytes += object["memlock"]
		}
	}
	return bytes
}

// parseNumbers reads the lines of the form "key: number" and skips the others.
func parseNumbers(text string) map[string]int64 {
	numbers := map[string]int64{}
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 {
			if n, err := strconv.ParseInt(fields[1], 10, 64); err == nil {
				numbers[strings.TrimSuffix(fields[0], ":")] = n
			}
		}
	}
	return numbers
}
