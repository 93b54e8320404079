//go:build vmguest

// Build machines may forbid new zram disks, so 'make test-vm' runs this.

package bpf

import (
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestDiskWithoutRequestsIsTimedByItsBios(t *testing.T) {
	testenv.RetryCounts(t, func() {
		disk := openDisk(t, testenv.Zram(t, diskBytes))
		stream := newStream(t, 1<<16, disk)
		disk.read(t, 100)
		requests := drain(t, stream)
		s := statsOf(t, stream.Probe, disk)
		testenv.WantCount(t, "reads", s.Reads.Count, 100)
		if s.Reads.Service <= 0 || s.Reads.Queue != 0 || s.Lost != 0 {
			t.Errorf("service %v, queue %v, %d lost", s.Reads.Service, s.Reads.Queue, s.Lost)
		}
		if last := requests[len(requests)-1]; last.Offset != 99*2*block || last.Length != block {
			t.Errorf("the last request is %+v", last)
		}
	})
}
