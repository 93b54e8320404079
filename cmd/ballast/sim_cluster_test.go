package main

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSimNodesComparesStrategies(t *testing.T) {
	rows := simRows(t, "", "gen:copy,size=4MiB --nodes 4 --cache 1MiB --link 100Mbit --devices ssd --coop none,NFS-CC,none")
	if len(rows) != 2 || rows[0].Coop != "none" || rows[1].Coop != "nfs-cc" {
		t.Fatalf("got %+v", rows)
	}
	alone, together := rows[0], rows[1]
	if alone.OriginReads != 4096 || alone.HotMisses != 3072 || together.OriginReads != 1024 || together.Throughput < 2*alone.Throughput {
		t.Errorf("got %+v", rows)
	}
}

func TestSimNodesDealsAWebLogInTurn(t *testing.T) {
	line := ` - - [01/Jul/1995:00:03:28 -0600] "GET /a HTTP/1.0" 200 100` + "\n"
	log := strings.Repeat("one"+line, 7) + "two" + line
	if rows := simRows(t, log, "- --nodes 4 --cache 1MiB --coop none"); rows[0].Misses != 4 {
		t.Errorf("%d misses, want one at each node", rows[0].Misses)
	}
}

func TestSimNodesWritesEveryForm(t *testing.T) {
	const line = "gen:zipf,pages=200,requests=300,writes=0.1 --nodes 3 --layout shared --coop all"
	page := filepath.Join(t.TempDir(), "cluster.html")
	for flags, want := range map[string]string{"--html " + page: "busiest peer", "--csv": "\nrobinhood,lru,"} {
		if stdout, _, err := execSim(t, "", line+" "+flags); err != nil || !strings.Contains(stdout, want) {
			t.Errorf("%s: %v, and no %q in\n%s", flags, err, want, stdout)
		}
	}
	if html, err := os.ReadFile(page); err != nil || strings.Count(string(html), "<svg") != 3 {
		t.Errorf("the page lacks its charts: %v", err)
	}
}

func TestSimNodesRefusesMistakes(t *testing.T) {
	for flags, want := range map[string]string{
		"--coop ccm":                  "add --nodes",
		"--nodes 0":                   "from 1 to",
		"--nodes 2 --coop kind":       "robinhood",
		"--nodes 2 --coop=":           "at least one strategy",
		"--nodes 2 --link 100MB":      "such as 100Mbit",
		"--nodes 2 --link 0Mbit":      "too slow",
		"--nodes 2 --loggp":           "for one host",
		"--nodes 2 --directory -1":    "from 1 up",
		"--nodes 5000 --cache 100MiB": "larger pages",
	} {
		_, _, err := execSim(t, "", "gen:uniform,requests=10 "+flags)
		if !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want a usage error with %q", flags, err, want)
		}
	}
}
