package testenv

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

// Cluster is a group of daemons that share a key, each on its own [Host].
type Cluster struct {
	*Network
	Key   string
	Nodes []*Node
}

// Node is one daemon of a [Cluster].
type Node struct {
	*Daemon
	Host *Host
	// Address is the value of --peer-listen.
	Address string

	successor int // the process that has taken over, if any
}

// TryHandOver runs `ballast restart`. If that succeeds, Signal, Stop and Kill reach
// the new process.
func (n *Node) TryHandOver() {
	n.StopSuccessorAtEnd()
	var result HandOver
	output, err := exec.Command(Ballast(n.tb), "restart", "--json", "--admin", n.Admin).CombinedOutput()
	if err != nil || json.Unmarshal(output, &result) != nil {
		n.tb.Logf("%s did not restart: %s", n.Address, output)
		return
	}
	n.successor = result.PID
}

// Signal is [Process.Signal] for the process that serves.
func (n *Node) Signal(signal syscall.Signal) {
	if n.successor == 0 {
		n.Daemon.Signal(signal)
	} else if err := syscall.Kill(n.successor, signal); err != nil {
		n.tb.Errorf("signal %s: %v", n.Address, err)
	}
}

// Stop is [Process.Stop]. It cannot learn the exit status of a successor.
func (n *Node) Stop() error {
	n.endSuccessor(syscall.SIGTERM)
	return n.Daemon.Stop()
}

// Kill is [Process.Kill] for the process that serves.
func (n *Node) Kill() {
	n.endSuccessor(syscall.SIGKILL)
	n.Daemon.Kill()
}

func (n *Node) endSuccessor(signal syscall.Signal) {
	if n.successor != 0 {
		EndProcess(n.successor, signal)
		n.successor = 0
	}
}

// NewCluster makes a network and a key.
func NewCluster(tb testing.TB) *Cluster {
	tb.Helper()
	return &Cluster{Network: NewNetwork(tb), Key: NewKey(tb)}
}

// NewKey returns the path of a new key file.
func NewKey(tb testing.TB) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "cluster.key")
	Run(tb, Ballast(tb), "keygen", path)
	return path
}

// AddNode is [Serve] on a new host with a gigabit link. Each later node joins
// through the first.
func (c *Cluster) AddNode(args ...string) *Node {
	c.tb.Helper()
	n := &Node{Host: c.AddHost()}
	n.Host.LimitRate(1000)
	n.Address = n.Host.IP + ":7401"
	flags := []string{"--key", c.Key, "--peer-listen", n.Address}
	if len(c.Nodes) > 0 {
		flags = append(flags, "--join", c.Nodes[0].Address)
	}
	n.Daemon = n.Host.Serve(append(flags, args...)...)
	c.Nodes = append(c.Nodes, n)
	return n
}

// AddNodes adds nodes that are alike, and waits for the cluster to settle.
func (c *Cluster) AddNodes(count int, args ...string) []*Node {
	c.tb.Helper()
	for range count {
		c.AddNode(args...)
	}
	c.AwaitMembers()
	return slices.Clone(c.Nodes[len(c.Nodes)-count:])
}

// AwaitMembers waits until every running node lists all the running nodes as
// responsive members.
func (c *Cluster) AwaitMembers() {
	c.tb.Helper()
	running := slices.DeleteFunc(slices.Clone(c.Nodes), (*Node).Exited)
	for _, n := range running {
		n.Await(fmt.Sprintf("%s to have %d members", n.Address, len(running)), func() bool {
			members := n.Status().Members
			return len(members) == len(running) && !slices.ContainsFunc(members, func(m Member) bool { return m.Unresponsive })
		})
	}
}

// Origin is a read-only NBD server on a host of its own.
type Origin struct {
	*Host
	URI string
}

// AddOrigin serves an image behind a link of so many Mbit/s.
func (n *Network) AddOrigin(image string, megabits int) Origin {
	n.tb.Helper()
	h := n.AddHost()
	h.LimitRate(megabits)
	pidFile := filepath.Join(n.tb.TempDir(), "pid")
	server := h.Start("nbdkit", "--foreground", "--readonly", "--pidfile", pidFile, "--ipaddr", h.IP, "file", image)
	server.Await("nbdkit to listen", func() bool { return exists(pidFile) })
	return Origin{h, "nbd://" + h.IP}
}

// Serve is the package's [Serve], on the host. The daemon loads no probe.
func (h *Host) Serve(args ...string) *Daemon {
	h.tb.Helper()
	return serveOn(h.tb, h, append([]string{"--latency", "self"}, args...))
}
