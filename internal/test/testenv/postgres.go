package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// Postgres is a PostgreSQL server that listens only on a Unix socket. If the test
// is root the server runs as nobody, who must be able to reach its directories:
// use [PublicDir] or a [FileSystem], and give a Ballast mount --allow-other.
type Postgres struct {
	*Process
	// DataDir may be changed while the server is stopped, to reach the same files
	// by another path.
	DataDir string

	tb                testing.TB
	binDir, socketDir string
}

// NewPostgres runs initdb in a new directory under parent. The server is not
// started yet. Options go to initdb.
func NewPostgres(tb testing.TB, parent string, options ...string) *Postgres {
	tb.Helper()
	p := &Postgres{tb: tb, binDir: findPostgres(tb)}
	p.socketDir = p.makeDir(PublicDir(tb), "socket")
	p.DataDir = p.makeDir(parent, "pgdata")
	args := append([]string{"--no-sync", "--no-locale", "--auth=trust", "--username=postgres", p.DataDir}, options...)
	if output, err := p.serverCommand(nil, "initdb", args...).CombinedOutput(); err != nil {
		tb.Fatalf("initdb: %v\n%s", err, output)
	}
	return p
}

// findPostgres also looks where Debian keeps the server's programs, off PATH.
func findPostgres(tb testing.TB) string {
	tb.Helper()
	if path, err := exec.LookPath("initdb"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			return filepath.Dir(path)
		}
	}
	paths, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(paths) == 0 {
		Missing(tb, "needs PostgreSQL's server")
	}
	return filepath.Dir(paths[len(paths)-1])
}

func (p *Postgres) makeDir(parent, name string) string {
	p.tb.Helper()
	dir := filepath.Join(parent, name)
	err := os.Mkdir(dir, 0o700)
	if err == nil && os.Geteuid() == 0 {
		err = os.Chown(dir, nobody, nobody)
	}
	if err != nil {
		p.tb.Fatal(err)
	}
	return dir
}

func (p *Postgres) serverCommand(group *Cgroup, program string, args ...string) *exec.Cmd {
	name := filepath.Join(p.binDir, program)
	if os.Geteuid() == 0 {
		NeedTools(p.tb, "setpriv")
		id := strconv.Itoa(nobody)
		name, args = "setpriv", append([]string{"--reuid", id, "--regid", id, "--clear-groups", "--pdeathsig", "keep", name}, args...)
	}
	cmd := group.Command(name, args...)
	cmd.Dir = "/"
	return cmd
}

// Start starts the server, inside the cgroup unless that is nil, and returns once
// it answers. Each setting is NAME=VALUE.
func (p *Postgres) Start(group *Cgroup, settings ...string) {
	p.tb.Helper()
	args := []string{"-D", p.DataDir, "-k", p.socketDir, "-c", "listen_addresses="}
	for _, setting := range settings {
		args = append(args, "-c", setting)
	}
	p.Process = StartCommand(p.tb, p.serverCommand(group, "postgres", args...))
	p.Await("PostgreSQL to answer", func() bool { return p.Client("pg_isready").Run() == nil })
}

// Stop ends the sessions, writes a checkpoint and waits for the server to exit.
func (p *Postgres) Stop() error { return p.end(syscall.SIGINT, waitTimeout) }

// Crash stops the server with no checkpoint, so that its next start replays the log.
func (p *Postgres) Crash() { _ = p.end(syscall.SIGQUIT, waitTimeout) }

// Client returns a command for one of PostgreSQL's clients, aimed at this server.
func (p *Postgres) Client(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.binDir, program), args...)
	cmd.Env = append(os.Environ(), "PGHOST="+p.socketDir, "PGPORT=5432", "PGUSER=postgres")
	return cmd
}

// Run runs a client to its end, and returns what it prints on both streams.
func (p *Postgres) Run(program string, args ...string) string {
	p.tb.Helper()
	output, err := p.Client(program, args...).CombinedOutput()
	if err != nil {
		p.tb.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return string(output)
}

// SQL runs a statement, and returns its rows with | between the columns. A new
// server has the database "postgres".
func (p *Postgres) SQL(database, statement string) string {
	p.tb.Helper()
	return strings.TrimSpace(p.Run("psql", "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--command", statement, database))
}

// CreateDatabase makes a database whose files are in a new directory under parent.
func (p *Postgres) CreateDatabase(name, parent string) {
	p.tb.Helper()
	p.SQL("postgres", fmt.Sprintf("CREATE TABLESPACE %s LOCATION '%s'", name, p.makeDir(parent, "pg-"+name)))
	p.SQL("postgres", fmt.Sprintf("CREATE DATABASE %s TABLESPACE %[1]s", name))
}

// Fill makes pgbench's tables, which take about 15 MiB for each unit of scale.
func (p *Postgres) Fill(database string, scale int) {
	p.tb.Helper()
	p.Run("pgbench", "--initialize", "--quiet", "--scale", strconv.Itoa(scale), database)
}

// Bench runs pgbench with the given options, and returns its transactions a second.
func (p *Postgres) Bench(database string, options ...string) float64 {
	p.tb.Helper()
	return p.StartBench(database, options...)()
}

// StartBench is [Postgres.Bench] in the background. Its result waits for the end.
func (p *Postgres) StartBench(database string, options ...string) (wait func() float64) {
	p.tb.Helper()
	client := StartCommand(p.tb, p.Client("pgbench", append(append([]string{"--no-vacuum"}, options...), database)...))
	return func() float64 {
		p.tb.Helper()
		<-client.exited
		match := regexp.MustCompile(`tps = ([0-9.]+)`).FindStringSubmatch(client.Output())
		if client.err != nil || match == nil {
			p.tb.Fatalf("pgbench gave no rate (%v)", client.err)
		}
		rate, _ := strconv.ParseFloat(match[1], 64) // The pattern admits only a number.
		return rate
	}
}
