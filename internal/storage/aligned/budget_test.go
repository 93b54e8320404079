package aligned

import (
	"testing"
	"time"
)

func idleBytes() int {
	idle.Lock()
	defer idle.Unlock()
	return idle.bytes
}

func TestUnusedBuffersAreFreed(t *testing.T) {
	Put(Get(1 << 20))
	for deadline := time.Now().Add(time.Minute); idleBytes() > 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d bytes are still idle", idleBytes())
		}
	}
}

func TestIdleBuffersKeepWithinTheBudget(t *testing.T) {
	const budget = 512 << 10
	SetBudget(budget)
	defer SetBudget(DefaultBudget)
	Put(Get(2 * budget))
	if idleBytes() > budget {
		t.Errorf("%d bytes are idle", idleBytes())
	}
}
