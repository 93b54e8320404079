package bench

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ballastcache/ballast/internal/test/testenv"
	"github.com/ballastcache/ballast/internal/text/size"
)

// Two databases of 75 MiB share this limit with their server and the daemon.
const (
	twoDatabasesScale = 5
	twoDatabasesLimit = 128 * size.MiB
	twoDatabasesDelay = 4 * time.Millisecond
)

// twoDatabases is one PostgreSQL server with the database "slow" on a 4 ms disk
// and the database "fast" on a disk with no delay.
type twoDatabases struct {
	*testenv.Postgres
	b          *testing.B
	slow, fast *testenv.FileSystem
	group      *testenv.Cgroup
}

func newTwoDatabases(b *testing.B) *twoDatabases {
	d := &twoDatabases{b: b, group: testenv.MemoryCgroup(b, twoDatabasesLimit)}
	d.slow, d.fast = testenv.SlowFileSystem(b, "ext4", 256*size.MiB), testenv.FastFileSystem(b, "ext4", size.GiB)
	d.Postgres = fillDatabases(b, twoDatabasesScale, map[string]*testenv.FileSystem{"slow": d.slow, "fast": d.fast}, d.fast)
	d.Start(d.group, postgresSettings...)
	d.slow.SetDelay(twoDatabasesDelay)
	return d
}

// scan fills the cache sooner than the clients would. The slow database comes
// last, which is the order that suits the kernel.
func (d *twoDatabases) scan() {
	for _, name := range []string{"fast", "slow"} {
		d.SQL(name, "SELECT sum(abalance) FROM pgbench_accounts")
	}
}

// postgresSettings leave the caching to the kernel, and nothing to do in the background.
var postgresSettings = []string{"shared_buffers=8MB", "autovacuum=off", "max_connections=20", "max_parallel_workers_per_gather=0"}

// fillDatabases returns a stopped server with pgbench's tables on each file
// system, none of which is cached. Its own files are on home, which is one of them.
func fillDatabases(b *testing.B, scale int, systems map[string]*testenv.FileSystem, home *testenv.FileSystem) *testenv.Postgres {
	server := testenv.NewPostgres(b, home.Dir)
	server.Start(nil, "fsync=off", "wal_level=minimal", "max_wal_senders=0")
	for name, fs := range systems {
		server.CreateDatabase(name, fs.Dir)
		server.Fill(name, scale)
	}
	if err := server.Stop(); err != nil {
		b.Fatal(err)
	}
	for _, fs := range systems {
		fs.Remount()
	}
	return server
}

func (d *twoDatabases) steer() *steerer {
	return startSteering(d.b, d.group, "slow="+d.slow.Dir, "fast="+d.fast.Dir)
}

// session returns a function that runs pgbench's select on one connection.
// pgbench itself cannot take turns between two databases.
func (d *twoDatabases) session(database string, random *rand.Rand) func() {
	psql := d.Client("psql", "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1", database)
	queries, err := psql.StdinPipe()
	if err != nil {
		d.b.Fatal(err)
	}
	output, err := psql.StdoutPipe()
	if err == nil {
		err = psql.Start()
	}
	if err != nil {
		d.b.Fatal(err)
	}
	d.b.Cleanup(func() {
		queries.Close()
		_ = psql.Wait() // A query that failed has been reported.
	})
	rows := bufio.NewScanner(output)
	return func() {
		fmt.Fprintf(queries, "SELECT abalance FROM pgbench_accounts WHERE aid = %d;\n", 1+random.IntN(twoDatabasesScale*100_000))
		if !rows.Scan() || rows.Text() != "0" {
			d.b.Fatalf("%s answered %q (%v)", database, rows.Text(), rows.Err())
		}
	}
}

// alternate returns a client's step, which asks each database once. It first runs
// that without the delay, of which the kernel takes no notice, so that the kernel's
// cache settles in seconds and not in minutes.
func (d *twoDatabases) alternate() (step func()) {
	random := rand.New(rand.NewPCG(1, 2))
	slow, fast := d.session("slow", random), d.session("fast", random)
	step = func() { slow(); fast() }
	d.slow.SetDelay(0)
	for range 25_000 {
		step()
	}
	d.slow.SetDelay(twoDatabasesDelay)
	return step
}

// BenchmarkSteerPostgresAlternating has one client ask each database in turn.
func BenchmarkSteerPostgresAlternating(b *testing.B) {
	d := newTwoDatabases(b)
	step := d.alternate()
	measure := func(name string, warmUp time.Duration) float64 {
		callRate(warmUp, step)
		rate := 2 * callRate(5*time.Second, step)
		b.Logf("%s: %.0f selects/s with %s cached", name, rate, size.Format(d.group.PageCache()))
		return rate
	}
	kernel := measure("kernel", 2*time.Second)
	daemon := d.steer()
	b.ReportMetric(measure("ballast", 30*time.Second)/kernel, "selects/kernel")
	daemon.finish()
}

// BenchmarkSteerPostgresFlatOut gives each database a client of its own: steered,
// then with a minimum that holds the fast database, and then with the kernel alone.
func BenchmarkSteerPostgresFlatOut(b *testing.B) {
	d := newTwoDatabases(b)
	run := func(seconds int) (slow, fast float64) {
		options := []string{"--select-only", "--protocol=prepared", fmt.Sprint("--time=", seconds)}
		waitForSlow := d.StartBench("slow", options...)
		fast = d.Bench("fast", options...)
		return waitForSlow(), fast
	}
	measure := func(name string, warmUpSeconds int) {
		d.scan()
		run(warmUpSeconds)
		slow, fast := run(4)
		b.ReportMetric(slow, name+"-slow/s")
		b.ReportMetric(fast, name+"-fast/s")
	}
	daemon := d.steer()
	measure("ballast", 10)
	daemon.Run("set", "fast", "--min", "76MiB")
	measure("min", 4)
	daemon.finish()
	measure("kernel", 10)
}
