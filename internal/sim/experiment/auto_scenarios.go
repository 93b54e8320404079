package experiment

import (
	"fmt"
	"strings"
)

// An autoScenario is a workload on a set of devices.
type autoScenario struct {
	name    string
	devices string // a model list
	// Either generator describes the workload, or traces names a public trace for each device.
	generator string
	traces    []string
	pages     int64 // of cache
	clients   int
	// striped selects the paper's array: pages and stripe units of 8 KiB.
	striped bool
	// groups gives each device a letter. The search for the best fixed split
	// sizes devices with the same letter alike. Empty means a group for each.
	groups string
	// alike is set if all the devices are of one model.
	alike bool
	// quick marks the scenarios that a quick run keeps, and charted those in the chart.
	quick, charted bool
}

const (
	threeKinds = "ssd,hdd,nas"
	// loopDevices are the delays of the benchmark against the kernel's cache.
	loopDevices = "100us,8ms,2ms"
	paperPages  = 200 << 20 / (8 << 10)
)

// loopDeviceScenarios model that benchmark, and the demo's smaller copy of it.
var loopDeviceScenarios = []autoScenario{
	{name: "loop devices, 96 MiB", devices: loopDevices, pages: 24576, clients: 1, generator: uniformThirds("64MiB", "100k")},
	{name: "the demo, 9 MiB", devices: threeKinds, pages: 2304, clients: 1, generator: uniformThirds("6MiB", "25k"), quick: true},
}

func generatedScenarios() (all []autoScenario) {
	const zipf = "zipf,pages=60k,s=1.01,v=8,share="
	for _, mix := range [][2]string{
		{"uniform", "uniform,pages=60k,share=70,requests=1M+uniform,pages=12k,share=20+uniform,pages=12k,share=10"},
		{"zipf", zipf + "70,requests=1M+" + zipf + "20+" + zipf + "10"},
		{"scan", "uniform,pages=60k,share=49,requests=1M+scan,share=2+uniform,pages=15k,share=49"},
	} {
		for _, clients := range []int{1, 16} {
			all = append(all, autoScenario{
				name: fmt.Sprintf("%s ×%d", mix[0], clients), devices: threeKinds, generator: mix[1], pages: 16384, clients: clients, charted: true,
			})
		}
	}
	all = append(all, loopDeviceScenarios...)
	return append(all, []autoScenario{
		{
			name: "phases: the busy device changes", devices: "hdd,hdd,nas", pages: 8192, clients: 4,
			generator: "uniform,pages=7k,share=8,requests=200k+uniform,pages=30k,dev=2,share=2" +
				"/uniform,pages=7k,dev=1,share=8,requests=200k+uniform,pages=30k,share=2" +
				"/uniform,pages=7k,dev=2,requests=200k",
		},
		{
			name: "phases: the hot set moves", devices: threeKinds, pages: 8192, clients: 1,
			generator: "zipf,pages=40k,share=4,requests=200k+uniform,pages=6k+zipf,pages=20k,s=0.8" +
				"/zipf,pages=40k,share=4,requests=200k+uniform,pages=1k,start=1G+zipf,pages=20k,s=0.8,start=1G" +
				"/zipf,pages=40k,share=4,requests=200k+hotcold,pages=20k,start=2G+zipf,pages=20k,s=0.8",
		},
		{
			name: "phases: loops replace a Zipf set", devices: "hdd", pages: 8192, clients: 1, alike: true,
			generator: "zipf,pages=30k,requests=40k/loop,pages=4k,requests=44k,start=1G/loop,pages=4k,requests=44k,start=2G",
		},
		{
			name: "a loop that nearly fits", devices: threeKinds, pages: 8192, clients: 1,
			generator: "zipf,pages=40k,share=5,requests=500k+loop,pages=7500,share=2+zipf,pages=20k,share=3",
		},
		{
			name: "a loop that does not fit", devices: "ssd,nas", pages: 8192, clients: 4, quick: true,
			generator: "zipf,pages=40k,requests=500k+loop,pages=10k",
		},
		{
			name: "a scan through a hot set", devices: "nas,hdd", pages: 8192, clients: 4,
			generator: "uniform,pages=20k,share=5,requests=500k+uniform,pages=5k,share=4+scan,dev=1,share=1",
		},
		{
			name: "large and small reads", devices: "hdd,hdd,nas", pages: 8192, clients: 2,
			generator: "uniform,size=48MiB,request=128KiB,requests=150k+uniform,pages=6k,share=4+zipf,size=128MiB,request=16KiB,share=4",
		},
		{
			name: "writes on the slow device", devices: "nas,hdd", pages: 8192, clients: 1,
			generator: "uniform,pages=8k,share=30,requests=400k+uniform,pages=8k,writes=0.98",
		},
		{
			name: "four alike", devices: "4xnas", pages: 8192, clients: 8, groups: "aaaa", alike: true,
			generator: strings.Repeat("zipf,pages=20k,s=0.9+", 3) + "zipf,pages=20k,s=0.9,requests=400k",
		},
		{
			name: "a cache of 16 pages", devices: threeKinds, pages: 16, clients: 1,
			generator: "uniform,pages=60,share=7,requests=50k+uniform,pages=12,share=2+uniform,pages=12",
		},
		{
			name: "a short run", devices: threeKinds, pages: 4096, clients: 4, quick: true,
			generator: "zipf,pages=20k,share=6,requests=30k+zipf,pages=8k,s=0.7,share=2+hotcold,pages=8k,share=2",
		},
	}...)
}

// uniformThirds reads 64 KiB at random from three devices of one size.
func uniformThirds(size, requests string) string {
	device := "uniform,request=64KiB,size=" + size
	return device + ",requests=" + requests + "+" + device + "+" + device
}

// arrayScenarios are the paper's sixteen disks.
func arrayScenarios() (all []autoScenario) {
	for trace := 1; trace <= 3; trace++ {
		for _, age := range []int{0, 2, 10} {
			groups := "aaaaaaaaaaaaaaaz"
			if trace == 3 {
				groups = "aaabbccdddccbbaz"
			}
			all = append(all, autoScenario{
				name: fmt.Sprintf("trace %d, age %d", trace, age), devices: fmt.Sprintf("15xibm9lzx,ibm9lzx@%d", age),
				generator: fmt.Sprint("trace", trace), groups: groups, alike: age == 0,
			})
		}
	}
	all = append(all, autoScenario{
		name: "eight slow disks of 16", devices: "8xibm9lzx,8xibm9lzx@6", generator: "trace2", groups: "aaaaaaaazzzzzzzz",
	})
	for i := range all {
		all[i].pages, all[i].clients, all[i].striped = paperPages, 16, true
	}
	return all
}

func publicScenarios() []autoScenario {
	return []autoScenario{
		{
			name: "OLTP, sprite, multi2", devices: threeKinds, pages: 2048, clients: 1,
			traces: []string{"OLTP.lis.zst", "sprite.trace.gz", "multi2.trace.gz"},
		},
		{
			name: "cloudPhysics, 2_pools, loop", devices: threeKinds, pages: 4096, clients: 8,
			traces: []string{"cloudPhysicsIO.txt.gz", "2_pools.trace.gz", "loop.trace.gz"},
		},
		{
			name: "sprite, WebSearch, OLTP", devices: threeKinds, pages: 8192, clients: 4,
			traces: []string{"sprite.trace.gz", "WebSearch-60s.spc.gz", "OLTP.lis.zst"},
		},
		{
			name: "MSR, multi2, P3", devices: threeKinds, pages: 32768, clients: 1,
			traces: []string{"msr-merged.csv.gz", "multi2.trace.gz", "P3.lis.zst"},
		},
	}
}

// singleTraces are the public traces that run on one device, each with a cache size in pages.
var singleTraces = []struct {
	file  string
	pages int64
}{
	{"sprite.trace.gz", 500},
	{"multi2.trace.gz", 1000},
	{"loop.trace.gz", 1000},
	{"2_pools.trace.gz", 500},
	{"OLTP.lis.zst", 1000},
	{"P3.lis.zst", 32768},
	{"cloudPhysicsIO.txt.gz", 1024},
	{"msr-merged.csv.gz", 4096},
	{"hm_0_part.csv.gz", 4096},
	{"WebSearch-60s.spc.gz", 16384},
	{"cbs-sample.csv.gz", 16384},
	{"apress.blkparse.txt.gz", 1024},
}
