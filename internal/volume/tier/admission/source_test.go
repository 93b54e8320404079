package admission

import (
	"testing"
	"time"
)

func TestAnUntimedSourceTakesTheTierBack(t *testing.T) {
	var s Source
	for _, tier := range []time.Duration{time.Second, time.Microsecond} {
		s.Compare(1, func(int64) time.Duration { return tier })
		if s.Bypassed != (tier == time.Second) || s.Storing {
			t.Errorf("with a tier of %v, the source is %+v", tier, s)
		}
	}
}
