package testenv

import (
	"os"
	"strconv"
	"strings"
	"testing"
)

// Zram returns the path of a new disk in memory, which has no request queue.
func Zram(tb testing.TB, size int64) string {
	tb.Helper()
	NeedRoot(tb)
	added, err := os.ReadFile("/sys/class/zram-control/hot_add")
	if err != nil {
		Missing(tb, "needs zram: %v", err)
	}
	number := strings.TrimSpace(string(added))
	tb.Cleanup(func() {
		Eventually(tb, "zram"+number+" to go", func() bool {
			return os.WriteFile("/sys/class/zram-control/hot_remove", []byte(number), 0) == nil
		})
	})
	if err := os.WriteFile("/sys/block/zram"+number+"/disksize", strconv.AppendInt(nil, size, 10), 0); err != nil {
		tb.Fatal(err)
	}
	return "/dev/zram" + number
}
