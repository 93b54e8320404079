package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// ThreadsIn counts this process's threads that sleep in a system call whose first
// arguments are the given ones.
func ThreadsIn(call int, args ...uintptr) (count int) {
	prefix := fmt.Sprint(call, " ")
	for _, arg := range args {
		prefix += fmt.Sprintf("%#x ", arg)
	}
	threads, _ := filepath.Glob("/proc/self/task/*/syscall") // The pattern is valid.
	for _, path := range threads {
		if text, err := os.ReadFile(path); err == nil && strings.HasPrefix(string(text), prefix) {
			count++
		}
	}
	return count
}
