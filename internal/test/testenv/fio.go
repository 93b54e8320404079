package testenv

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// FioResult sums up all the jobs of one run of fio.
type FioResult struct {
	Read  FioTotals `json:"read"`
	Write FioTotals `json:"write"`
}

// FioTotals is one direction of a run.
type FioTotals struct {
	Requests int64   `json:"total_ios"`
	Bytes    int64   `json:"io_bytes"`
	IOPS     float64 `json:"iops"`
	Latency  struct {
		MeanNS float64 `json:"mean"`
		MaxNS  float64 `json:"max"`
	} `json:"lat_ns"`
}

// Mean returns the mean time from submission to completion.
func (t FioTotals) Mean() time.Duration { return time.Duration(t.Latency.MeanNS) }

// Fio runs fio, and fails the test if it meets an error. The options describe
// one job, or are common to the jobs that each start with --name.
func Fio(tb testing.TB, options ...string) FioResult {
	tb.Helper()
	dir := tb.TempDir()
	report := filepath.Join(dir, "fio.json") // fio's engines also print on standard output.
	args := []string{"--output-format=json", "--output=" + report, "--aux-path=" + dir, "--group_reporting"}
	if !namesJobs(options) {
		args = append(args, "--name=job")
	}
	Run(tb, "fio", append(args, options...)...)

	var parsed struct {
		Jobs []FioResult `json:"jobs"`
	}
	text := ReadFile(tb, report)
	// Notes may come before the document.
	if err := json.Unmarshal(text[max(bytes.IndexByte(text, '{'), 0):], &parsed); err != nil || len(parsed.Jobs) != 1 {
		tb.Fatalf("fio's report is not one group of jobs (%v):\n%s", err, text)
	}
	return parsed.Jobs[0]
}

func namesJobs(options []string) bool {
	return slices.ContainsFunc(options, func(option string) bool { return strings.HasPrefix(option, "--name=") })
}
