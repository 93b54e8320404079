package volume

import (
	"errors"
	"os"
	"testing"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

// forgetful reports a failure to one flush only.
type forgetful struct {
	*os.File
	err error
}

func (f *forgetful) Flush() (err error) {
	err, f.err = f.err, nil
	return err
}

func TestAWriteWithFUAFailsIfAnotherFlushTookItsError(t *testing.T) {
	file, fileErr := os.OpenFile(testenv.SparseFile(t, 4096), os.O_RDWR, 0)
	c, err := cache.New(cache.Config{Size: 1 << 20})
	if err = errors.Join(fileErr, err); err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	defer c.Close()
	source := &forgetful{File: file}
	partition, _ := c.AddPartition(cache.PartitionConfig{})
	pages, _ := partition.Open(source, 4096)
	v := NewDisk(pages, source)

	before, lost := v.Failures(), errors.New("lost")
	source.err = lost
	if other, own := v.Sync(), v.FlushRange(0, 1, before); !errors.Is(other, lost) || !errors.Is(own, lost) {
		t.Errorf("the other flush returned %v, and the write's own %v", other, own)
	}
	if err := v.FlushRange(0, 1, v.Failures()); err != nil {
		t.Errorf("a later write's flush returned %v", err)
	}
}
