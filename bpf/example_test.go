package bpf_test

import (
	"fmt"
	"log"
	"time"

	"github.com/ballastcache/ballast/bpf"
)

func Example() {
	probe, err := bpf.Open()
	if err != nil {
		log.Print(err)
		return
	}
	defer probe.Close()
	if err := probe.Add("sda"); err != nil {
		log.Print(err)
		return
	}

	var before bpf.Stats
	for range 10 {
		time.Sleep(time.Second)
		now, err := probe.Stats("sda")
		if err != nil {
			log.Print(err)
			return
		}
		reads := now.Sub(before).Reads
		fmt.Println(reads.Count, "reads, mean", reads.Mean(), "p99", reads.Latency.Quantile(0.99))
		before = now
	}
}
