package cache

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ballastcache/ballast/cache/policy"
	"github.com/ballastcache/ballast/devices"
)

// exercise does random operations on the bytes from base on, and mirrors them
// in model. Trim must give zeroes in this store.
func exercise(o *Object, model []byte, base int64, steps int, random *rand.Rand) error {
	for step := range steps {
		from := random.IntN(len(model) + 1)
		part := model[from:][:random.IntN(min(len(model)-from, 1<<random.IntN(16))+1)]
		off, length := base+int64(from), int64(len(part))
		got := make([]byte, length)
		var err error
		switch op := random.IntN(20); op {
		case 0:
			clear(part)
			err = o.Zero(off, length, random.IntN(2) == 0)
		case 1:
			clear(part)
			err = o.Trim(off, length)
		case 2:
			err = o.Prefetch(off, length)
		case 3:
			o.Drop(off, length)
		case 4, 5, 6, 7, 8, 9:
			copy(part, randomBytes(random.Uint64(), len(part)))
			_, err = o.WriteAt(part, off)
		default:
			hit := op == 10 && o.ReadCached(got, off) ||
				op == 11 && o.ViewCached(off, len(got), func(pieces [][]byte) { got = bytes.Join(pieces, nil) })
			if !hit {
				_, err = o.ReadAt(got, off)
			}
			if err == nil && !bytes.Equal(got, part) {
				err = errors.New("read the wrong bytes")
			}
		}
		if err != nil {
			return fmt.Errorf("step %d, %d bytes at %d: %w", step, length, off, err)
		}
	}
	return nil
}

// exerciseTogether gives each of several goroutines a stretch of the object.
// The stretches are unaligned, so neighbours share pages and sectors.
func exerciseTogether(t *testing.T, wait *sync.WaitGroup, o *Object, model []byte, seed uint64) {
	const workers = 5
	for w := range workers {
		from, to := len(model)*w/workers, len(model)*(w+1)/workers
		wait.Go(func() {
			if err := exercise(o, model[from:to], int64(from), 150, rand.New(rand.NewPCG(seed, uint64(w)))); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestConcurrentOperationsMatchAByteArray(t *testing.T) {
	for seed, name := range policy.Names() {
		for _, pageSize := range []int{512, 4096, 16384} {
			t.Run(fmt.Sprintf("%s/%d", name, pageSize), func(t *testing.T) {
				c := newCache(t, Config{Size: 48 * int64(pageSize), PageSize: pageSize, Policy: name, Tuning: Tuning{Window: 20}})
				type fronted struct {
					*Object
					store *memStore
					model []byte
				}
				var all []fronted
				var workers, resizer sync.WaitGroup
				for i, size := range []int{0, 1, 512, pageSize - 1, pageSize + 1, 7*pageSize + 3, 100*pageSize - 77, 90*pageSize + 1} {
					store := newMemStore(size)
					f := fronted{open(t, c, PartitionConfig{WriteBack: (i+seed)%2 == 0}, store, size), store, store.contents()}
					all = append(all, f)
					exerciseTogether(t, &workers, f.Object, f.model, uint64(seed*100+i))
				}
				var done atomic.Bool
				resizer.Go(func() {
					for i := 0; i < 40 && !done.Load(); i++ {
						if err := c.Resize(int64(pageSize * (1 + i*37%96))); err != nil {
							t.Error(err)
						}
					}
				})
				workers.Wait()
				done.Store(true)
				resizer.Wait()
				checkInvariants(t, c)
				for _, f := range all {
					wantBytes(t, "the cache", read(t, f.Object, 0, len(f.model)), f.model)
					must(t, f.Flush())
					wantBytes(t, "the store", f.store.contents(), f.model)
				}
			})
		}
	}
}

func TestConcurrentOperationsOnOddSizedFiles(t *testing.T) {
	c := newCache(t, Config{Size: 32 * page})
	for i, size := range []int{1, 513, page + 1, 300_001, 200_003} {
		path, model := filepath.Join(t.TempDir(), "disk"), randomBytes(1, size)
		must(t, os.WriteFile(path, model, 0o600))
		device, err := devices.Open(path, devices.Options{})
		must(t, err)
		o := open(t, c, PartitionConfig{WriteBack: i%2 == 0}, trimToZero{device}, size)
		var workers sync.WaitGroup
		exerciseTogether(t, &workers, o, model, uint64(i))
		workers.Wait()
		must(t, o.Close())
		must(t, device.Close())
		stored, err := os.ReadFile(path)
		must(t, err)
		wantBytes(t, "the file", stored, model)
	}
}

// trimToZero follows a real trim, whose result is open, with zeroes.
type trimToZero struct{ devices.Device }

func (d trimToZero) Zero(off, length int64, deallocate bool) error {
	return d.Device.(devices.Zeroer).Zero(off, length, deallocate)
}

func (d trimToZero) Trim(off, length int64) error {
	if err := d.Device.(devices.Trimmer).Trim(off, length); err != nil {
		return err
	}
	_, err := d.WriteAt(make([]byte, length), off)
	return err
}

func TestAFileGrowsAndShrinksLikeAPlainOne(t *testing.T) {
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		file, err := os.Create(filepath.Join(t.TempDir(), "file"))
		must(t, err)
		c := newCache(t, Config{Size: 16 * page})
		o := open(t, c, PartitionConfig{WriteBack: seed%2 == 0}, file, 0)
		var model []byte
		resize := func(n int) { model = append(model, make([]byte, max(0, n-len(model)))...)[:n] }
		for range 300 {
			off, length := random.IntN(24*page), 1+random.IntN(3*page)
			switch random.IntN(8) {
			case 0:
				resize(off)
				must(t, o.Truncate(int64(off)))
			case 1, 2, 3:
				resize(max(len(model), off+length))
				copy(model[off:], randomBytes(random.Uint64(), length))
				write(t, o, int64(off), model[off:off+length])
			default:
				got := make([]byte, length)
				n, err := o.ReadAt(got, int64(off))
				if (n < length) != errors.Is(err, io.EOF) {
					t.Fatalf("read %d of %d bytes with error %v", n, length, err)
				}
				wantBytes(t, "a read", got[:n], model[min(off, len(model)):min(off+length, len(model))])
			}
		}
		checkInvariants(t, c)
		must(t, o.Close())
		must(t, file.Close())
		stored, err := os.ReadFile(file.Name())
		must(t, err)
		wantBytes(t, "the file", stored, model)
	}
}

// One writer counts upward in every page while readers race it and the
// evictions: a page is never torn, and never older than an acknowledged write.
func TestReadersNeverSeeOldOrTornPages(t *testing.T) {
	const pages, rounds = 24, 200
	for _, writeBack := range []bool{false, true} {
		o, store := front(t, 8, pages, PartitionConfig{WriteBack: writeBack})
		clear(store.data)
		var acknowledged [pages]atomic.Int32
		var readers sync.WaitGroup
		for r := range uint64(4) {
			readers.Go(func() {
				random, got := rand.New(rand.NewPCG(r, 0)), make([]byte, page)
				for acknowledged[pages-1].Load() < rounds {
					i := random.IntN(pages)
					atLeast := acknowledged[i].Load()
					_, err := o.ReadAt(got, int64(i)*page)
					if err != nil || int32(got[0]) < atLeast || bytes.Count(got, got[:1]) != page {
						t.Errorf("page %d: read %d…%d (%v) after %d was written", i, got[0], got[page-1], err, atLeast)
						return
					}
				}
			})
		}
		for round := range int32(rounds) {
			for i := range pages {
				write(t, o, int64(i)*page, bytes.Repeat([]byte{byte(round + 1)}, page))
				acknowledged[i].Store(round + 1)
			}
		}
		readers.Wait()
	}
}
