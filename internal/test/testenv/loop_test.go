package testenv

import (
	"testing"
	"time"
)

func TestSlowLoopDelaysEveryRead(t *testing.T) {
	const delay = 5 * time.Millisecond
	device := SlowLoop(t, SparseFile(t, 4<<20), delay)
	read := Fio(t, "--filename="+device, "--direct=1", "--rw=randread", "--bs=4k", "--number_ios=10").Read
	if read.Requests != 10 || read.Bytes != 10*4096 || read.Mean() < delay {
		t.Errorf("fio reports %+v, want 10 reads of at least %v", read, delay)
	}
}
