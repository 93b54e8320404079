package record

import (
	"bytes"
	"context"
	"errors"
	"io"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/trace"
)

func TestTapCountsWhatItHasNoRoomFor(t *testing.T) {
	pages, err := cache.New(cache.Config{Size: 1 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer pages.Close()
	partition, err := pages.AddPartition(cache.PartitionConfig{})
	if err != nil {
		t.Fatal(err)
	}
	tap := NewTap(func() []ServedDevice { return []ServedDevice{{Name: "files", Partition: partition, HasFiles: true}} }, 4096)
	const offered = 1000
	for i := range int64(offered) { // with nobody draining
		tap.Observe(cache.Access{Partition: partition, Object: 7, Offset: i, Length: 1})
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	var file bytes.Buffer
	summary, err := tap.Run(ended, &file)
	if err != nil || summary.Lost == 0 || summary.Requests == 0 || summary.Requests+summary.Lost != offered {
		t.Fatalf("%d requests give %+v (%v)", offered, summary, err)
	}

	reader, err := trace.Open([]string{"-"}, trace.Options{Stdin: &file})
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	var read int64
	for batch := make([]trace.Request, 1); ; read++ {
		if _, err := reader.Read(batch); errors.Is(err, io.EOF) {
			break
		} else if err != nil || batch[0].Offset != read || batch[0].Object != 7 {
			t.Fatalf("request %d is %+v (%v)", read, batch[0], err)
		}
	}
	if info := reader.Info(); uint64(read) != summary.Requests || info.LostEvents != summary.Lost || info.Layer != trace.LayerDaemon {
		t.Errorf("the trace has %d requests and %+v, but the summary is %+v", read, info, summary)
	}
}
