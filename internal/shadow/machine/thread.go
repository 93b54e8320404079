package machine

import (
	"fmt"
	"os"
	"time"
)

// ThreadTime returns the CPU time of any process's thread, up to when it last slept.
func ThreadTime(thread uint32) (cpu time.Duration, err error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/schedstat", thread))
	if err == nil {
		_, err = fmt.Sscan(string(text), &cpu)
	}
	return cpu, err
}
