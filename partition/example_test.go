package partition_test

import (
	"fmt"

	"github.com/ballastcache/ballast/partition"
)

// A disk whose wait keeps rising takes pages from an SSD, twice as many in
// each epoch.
func Example() {
	const pages = 10000
	var ssd, disk partition.Partition
	parts := []*partition.Partition{&ssd, &disk}
	partition.Divide(parts, pages, []float64{1, 1})

	for _, wait := range []float64{800, 900, 1000, 700} {
		ssd.Wait, disk.Wait = 10, wait
		partition.Rebalance(parts, pages, 0, 0)
		fmt.Println(disk.State, disk.Target, ssd.Target)
	}
	// Output:
	// warming 5020 4980
	// warming 5060 4940
	// warming 5140 4860
	// cooling 5140 4860
}
