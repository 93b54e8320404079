package testenv

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"
)

// Network is a bridge between network namespaces. It has no way out, and the
// test's own process is not on it: reach a host's programs by Unix socket.
type Network struct {
	tb    testing.TB
	hub   *Host
	hosts int
}

// Host is a network namespace with one link. It shares the test's files.
type Host struct {
	IP string

	tb     testing.TB
	holder int // The process that keeps the namespace alive. An unnamed namespace cannot leak.
}

// NewNetwork makes a network that ends with the test.
func NewNetwork(tb testing.TB) *Network {
	tb.Helper()
	NeedRoot(tb)
	NeedTools(tb, "ip", "tc", "nft", "nsenter")
	n := &Network{tb: tb, hub: newNamespace(tb)}
	n.hub.runWithInput("link add switch type bridge\nlink set switch up", "ip", "-batch", "-")
	return n
}

func newNamespace(tb testing.TB) *Host {
	tb.Helper()
	isolated := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(name, args...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
		return cmd
	}
	if err := isolated("true").Run(); err != nil {
		Missing(tb, "needs network namespaces (%v)", err)
	}
	return &Host{tb: tb, holder: StartCommand(tb, isolated("sleep", "infinity")).PID()}
}

// AddHost makes a host on the network.
func (n *Network) AddHost() *Host {
	n.tb.Helper()
	n.hosts++
	h := newNamespace(n.tb)
	h.IP = fmt.Sprint("10.74.0.", n.hosts)
	n.hub.runWithInput(fmt.Sprintf("link add port%[1]d type veth peer name eth0 netns %[2]d\nlink set port%[1]d master switch up", n.hosts, h.holder), "ip", "-batch", "-")
	h.runWithInput(fmt.Sprintf("address add %s/24 dev eth0\nlink set eth0 up\nlink set lo up", h.IP), "ip", "-batch", "-")
	return h
}

// command returns the command line that runs a program on the host. On a nil
// Host, the program runs in the test's own namespace.
func (h *Host) command(name string, args ...string) []string {
	words := append([]string{name}, args...)
	if h == nil {
		return words
	}
	return append([]string{"nsenter", "--net", "--target", strconv.Itoa(h.holder), "--"}, words...)
}

// Start is the package's [Start], on the host.
func (h *Host) Start(name string, args ...string) *Process {
	h.tb.Helper()
	NeedTools(h.tb, name)
	words := h.command(name, args...)
	return Start(h.tb, words[0], words[1:]...)
}

func (h *Host) runWithInput(input, name string, args ...string) {
	h.tb.Helper()
	words := h.command(name, args...)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Stdin = strings.NewReader(input + "\n")
	if output, err := cmd.CombinedOutput(); err != nil {
		h.tb.Fatalf("%s: %v\n%s\n%s", cmd, err, input, output)
	}
}

// LimitRate limits what the host sends, in Mbit/s. Bursts last a millisecond,
// because longer ones would make an idle link seem fast.
func (h *Host) LimitRate(megabits int) {
	h.tb.Helper()
	h.runWithInput(fmt.Sprintf("qdisc replace dev eth0 root tbf rate %dmbit burst %d limit 4mb", megabits, max(megabits*125, 4096)), "tc", "-batch", "-")
}

// Sent returns the bytes that the host has put on its link, headers included.
func (h *Host) Sent() int64 {
	h.tb.Helper()
	proc, err := procfs.NewProc(h.holder)
	if err != nil {
		h.tb.Fatal(err)
	}
	links, err := proc.NetDev()
	if err != nil {
		h.tb.Fatal(err)
	}
	return int64(links["eth0"].TxBytes)
}

// DropFrom drops the packets that the host gets from another, until Reconnect.
func (h *Host) DropFrom(other *Host) {
	h.tb.Helper()
	h.filter("input", "ip saddr "+other.IP)
}

// CutOff drops all packets to and from the host, until Reconnect.
func (h *Host) CutOff() {
	h.tb.Helper()
	h.filter("input", "iifname eth0")
	h.filter("output", "oifname eth0")
}

func (h *Host) filter(hook, match string) {
	h.tb.Helper()
	h.runWithInput(fmt.Sprintf("table inet faults {\nchain %[1]s {\ntype filter hook %[1]s priority 0\n%[2]s drop\n}\n}", hook, match), "nft", "-f", "-")
}

// Reconnect undoes DropFrom and CutOff.
func (h *Host) Reconnect() {
	h.tb.Helper()
	h.runWithInput("table inet faults\ndelete table inet faults", "nft", "-f", "-")
}
