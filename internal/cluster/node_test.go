package cluster

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/lease"
	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/volume"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

// testNode is a node on loopback.
type testNode struct {
	*Node
	t         *testing.T
	partition *cache.Partition
}

func startNode(t *testing.T, join ...string) testNode {
	pages, err := cache.New(cache.Config{Size: size.MiB})
	must(t, err)
	t.Cleanup(func() { pages.Close() })
	partition, partitionErr := pages.AddPartition(cache.PartitionConfig{})
	strategy, err := coop.ParseLive("auto")
	must(t, partitionErr, err)
	n, err := Start(t.Context(), member.Config{Listen: "127.0.0.1:0", Join: join, Key: member.Key{1}, Log: slog.New(slog.DiscardHandler)}, pages, strategy)
	must(t, err)
	t.Cleanup(n.Close)
	return testNode{n, t, partition}
}

func (n testNode) open(source devices.Device) (*volume.Volume, *cache.Object) {
	cached, err := n.partition.Open(source, source.Size())
	must(n.t, err)
	return volume.NewDisk(cached, source), cached
}

func (n testNode) export(source devices.Device) *lease.Home {
	disk, cached := n.open(source)
	home := n.Export("disk", "source", disk, cached, new(atomic.Uint64))
	home.Offer()
	return home
}

func (n testNode) attach() *lease.Attachment {
	a, err := n.Attach(n.t.Context(), "disk", false)
	must(n.t, err)
	disk, cached := n.open(a)
	a.Keep(disk, cached, new(atomic.Uint64))
	n.t.Cleanup(func() { a.Close() })
	return a
}

// blankDisk takes any write, and calls flush for each flush.
type blankDisk struct {
	devices.Device
	flush func()
}

func (blankDisk) Size() int64                            { return size.MiB }
func (blankDisk) ReadOnly() bool                         { return false }
func (blankDisk) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }
func (d blankDisk) Flush() error                         { d.flush(); return nil }

// A removal that fails withdraws a device and offers it again.
func TestAFlushTellsOfWritesLostAfterAHomeWasOfferedAgain(t *testing.T) {
	t.Parallel()
	n, source := startNode(t), blankDisk{flush: func() {}}
	home := n.export(source)
	a := startNode(t, n.Address()).attach()
	must(t, a.Await(), home.Withdraw(t.Context()))
	testenv.Eventually(t, "the lease ends", func() bool { return !a.Valid() })
	home.Offer()
	_, err := a.WriteAt([]byte("lost"), 0)
	must(t, err, home.Pause(t.Context()))
	home.Abandon() // To the attachment, this and a new home are a crash.
	n.export(source)
	if first, second := a.Flush(), a.Flush(); !errors.Is(first, syscall.EIO) || second != nil {
		t.Errorf("after the home's crash, flushes gave %v and %v, want one error", first, second)
	}
}

func TestASessionTakesNoWriteOnceItsLastFlushHasBegun(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	home := n.export(blankDisk{flush: func() { <-t.Context().Done() }})
	a := startNode(t, n.Address()).attach()
	must(t, a.Await())
	over, cancel := context.WithCancel(t.Context())
	cancel()
	if home.Withdraw(over) == nil {
		t.Fatal("the home withdrew while its flush was stuck")
	}
	home.Offer()
	write := &wire.Operation{Kind: wire.Operation_WRITE, Name: "disk", Holder: a.Offer().Holder, Session: 1, Length: 1, Data: wire.Seal([]byte{1}, 4096)}
	if outcome, err := n.Access(t.Context(), write); err == nil {
		t.Errorf("the write gave %v, though the end of its session will call it durable", outcome)
	}
}
