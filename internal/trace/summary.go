package trace

// Summary is what a recording holds, and what it lacks.
type Summary struct {
	Seconds float64         `json:"seconds"`
	Devices []DeviceSummary `json:"devices"`
	// Requests were recorded. Lost were not, because the buffer was full or their start
	// time was unknown.
	Requests uint64 `json:"requests"`
	Lost     uint64 `json:"lost"`
	// Dropped is the part of Lost that found the buffer full.
	Dropped uint64 `json:"dropped"`
	// Skipped counts completions on any disk that the kernel hid from the probe.
	Skipped uint64 `json:"skipped"`
}

// DeviceSummary counts one device's requests. Those that failed moved no data,
// and are left out of the trace.
type DeviceSummary struct {
	Name   string `json:"name"`
	Reads  uint64 `json:"reads"`
	Writes uint64 `json:"writes"`
	Failed uint64 `json:"failed"`
}
