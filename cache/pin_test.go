package cache

import (
	"testing"

	"github.com/ballastcache/ballast/cache/policy"
)

func TestPinnedPagesOutlastAScanAndYieldToAShrink(t *testing.T) {
	const frames, page = 64, defaultPageSize
	for _, name := range policy.Names() {
		if name == "none" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			check := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			c, err := New(Config{Size: frames * page, Policy: name})
			check(err)
			defer c.Close()
			p, err := c.AddPartition(PartitionConfig{NoReadAhead: true, WriteBack: true})
			check(err)
			kept, err := p.Open(filled(1), 48*page)
			check(err)
			other, err := p.Open(filled(2), 1000*page)
			check(err)
			wantAfterScan := func(pages int64) {
				t.Helper()
				for off := range int64(3000) {
					_, err := other.ReadAt(make([]byte, page), off/3*page)
					check(err)
				}
				for i := range pages {
					if !kept.Pages().Holds(i) || kept.Pages().Drop(i) {
						t.Fatalf("pinned page %d has gone", i)
					}
				}
			}
			check(kept.Prefetch(0, 10*page))
			unpinShort, unpinLong := kept.Pin(20*page), kept.Pin(40*page)
			check(kept.Prefetch(0, 40*page))
			_, err = kept.WriteAt(make([]byte, page), 0)
			check(err)
			check(kept.WriteBack())
			wantAfterScan(40)
			unpinLong()
			unpinLong()
			wantAfterScan(20)

			check(c.Resize(8 * page))
			if resident := p.Stats().Resident; resident > 8*page {
				t.Fatalf("a cache of 8 pages holds %d bytes", resident)
			}
			unpinShort()
			wantAfterScan(0)
			if resident, _ := other.Usage(); resident == 0 {
				t.Fatal("no other page is cached after the last pin has ended")
			}
		})
	}
}
