package devices

import (
	"errors"
	"testing"
	"time"
)

// Fault is an alias, so tools that compare APIs do not notice if it loses a method.
func TestAFaultHasTheMethodsOfTheFirstRelease(t *testing.T) {
	var f Fault
	if err := errors.Join(f.Set("slow", "2x"), f.Set("delay", "5ms"), f.Set("errors", "100%"), f.Check()); err != nil {
		t.Fatal(err)
	}
	if f.Set("ramp", "1s") == nil || f.String() != "slow 2x, delay 5ms, errors 100%" {
		t.Errorf("the fault is %v", f)
	}
	in := f.NewInjector(1)
	if fails, took := in.Fails(), in.Stretch(0, time.Millisecond, 4096); !fails || took != 7*time.Millisecond {
		t.Errorf("a request of 1ms took %v, and failed: %v", took, fails)
	}
}
