package testenv

import (
	"net"
	"os"
	"path/filepath"
	"testing"
)

// NBDServer is another project's NBD server, on a Unix socket.
type NBDServer struct {
	*Process
	Socket string
	// URI names the default export.
	URI string
}

// NBDKit starts nbdkit with the given filters, plugin and parameters.
func NBDKit(tb testing.TB, args ...string) *NBDServer {
	tb.Helper()
	return NBDKitAt(tb, SocketPath(tb), args...)
}

// NBDKitAt is [NBDKit] on a given socket, such as that of a server that has ended.
func NBDKitAt(tb testing.TB, socket string, args ...string) *NBDServer {
	tb.Helper()
	return startNBDServer(tb, socket, "nbdkit", "--pidfile", append([]string{"--foreground", "--unix", socket}, args...))
}

// QemuNBD starts qemu-nbd on a raw image.
func QemuNBD(tb testing.TB, image string, args ...string) *NBDServer {
	tb.Helper()
	socket := SocketPath(tb)
	args = append([]string{"--persistent", "--shared=0", "--format=raw", "--socket", socket, image}, args...)
	return startNBDServer(tb, socket, "qemu-nbd", "--pid-file", args)
}

func startNBDServer(tb testing.TB, socket, program, pidFlag string, args []string) *NBDServer {
	tb.Helper()
	os.Remove(socket)
	pidFile := filepath.Join(tb.TempDir(), "pid")
	process := Start(tb, program, append([]string{pidFlag, pidFile}, args...)...)
	process.Await(program+" to listen", func() bool { return exists(pidFile) && exists(socket) })
	return &NBDServer{Process: process, Socket: socket, URI: "nbd+unix:///?socket=" + socket}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// FreeAddress returns a loopback HOST:PORT on which nothing listened just now.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatal(err)
	}
	defer listener.Close()
	return listener.Addr().String()
}

// Libnbd runs a Python script with libnbd's module imported as nbd, and args
// in sys.argv. It returns what the script prints.
func Libnbd(tb testing.TB, script string, args ...string) string {
	tb.Helper()
	// Debian's module is for Debian's interpreter, whatever comes first on PATH.
	const python = "/usr/bin/python3"
	if Start(tb, python, "-c", "import nbd").Wait() != nil {
		Missing(tb, "needs python3-libnbd")
	}
	return Run(tb, python, append([]string{"-c", "import nbd, sys\n" + script}, args...)...)
}
