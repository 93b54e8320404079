package cache_test

import (
	"fmt"
	"log"
	"os"

	"github.com/ballastcache/ballast/cache"
	"github.com/ballastcache/ballast/devices"
)

func Example() {
	image, err := os.CreateTemp("", "disk")
	check(err)
	defer os.Remove(image.Name())
	check(image.Truncate(1 << 20))
	check(image.Close())

	disk, err := devices.Open(image.Name(), devices.Options{})
	check(err)
	defer disk.Close()

	c, err := cache.New(cache.Config{Size: 64 << 20})
	check(err)
	defer c.Close()
	partition, err := c.AddPartition(cache.PartitionConfig{})
	check(err)
	cached, err := partition.Open(disk, disk.Size()) // an io.ReaderAt and io.WriterAt
	check(err)

	_, err = cached.WriteAt([]byte("ballast"), 5000)
	check(err)
	word := make([]byte, 7)
	for range 3 {
		_, err = cached.ReadAt(word, 5000)
		check(err)
	}
	stats := partition.Stats()
	fmt.Printf("%s: %d miss, %d hits\n", word, stats.Misses, stats.Hits)
	// Output: ballast: 1 miss, 2 hits
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
