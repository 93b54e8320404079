package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// readers returns a command line for each kind of file that users write.
func readers(t *testing.T, path string) map[string][]string {
	image := testenv.SparseFile(t, 4096)
	certificates := t.TempDir()
	if err := os.Symlink(path, filepath.Join(certificates, "ca-cert.pem")); err != nil {
		t.Fatal(err)
	}
	return map[string][]string{
		"config":      {"serve", "--config", path},
		"scenario":    {"scenario", path, "--check"},
		"profile":     {"serve", "--check", "disk=" + image + ",model=" + path},
		"key":         {"serve", "--check", "--peer-listen", "127.0.0.1:0", "--key", path},
		"certificate": {"serve", "--check", "--tls-certificates", certificates},
		"trace":       {"sim", path},
	}
}

func wantQuickRefusal(t *testing.T, want string, args ...string) {
	t.Helper()
	command := testenv.Start(t, testenv.Ballast(t), args...)
	if err := command.Wait(); err == nil || !strings.Contains(command.Output(), want) {
		t.Errorf("%q gave %v and %.500q, want a refusal with %q", args, err, command.Output(), want)
	}
}

func TestEveryReaderStatesItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "long")
	if err := os.WriteFile(path, []byte(strings.Repeat("1", 17<<20)), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, args := range readers(t, path) {
		t.Run(name, func(t *testing.T) { wantQuickRefusal(t, "limit of", args...) })
	}
}

func TestATOMLFileOfManyKeysIsRefusedAtOnce(t *testing.T) {
	numbered := func(format string) string {
		var text strings.Builder
		for i := range 300_000 {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	for text, want := range map[string]string{
		numbered("key%d = 1\n"):                     ":1: unknown key",
		numbered("[table%d]\n"):                     ":1: unknown key",
		numbered("cache.key%d = 1\n"):               ":1: cache cannot be",
		"device = [{" + numbered("k%d = 1,") + "}]": ":1: unknown key",
		numbered("[[device]]\nname = 'disk%d'\n"):   "limit of 50000 keys",
	} {
		path := filepath.Join(t.TempDir(), "many.toml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		wantQuickRefusal(t, want, readers(t, path)["config"]...)
		wantQuickRefusal(t, want, readers(t, path)["scenario"]...)
	}
}

func TestACommandThatIsBlockedOnItsInputStopsOnASignal(t *testing.T) {
	commands := map[string]*testenv.Process{}
	for name := range readers(t, "unused") {
		path := filepath.Join(t.TempDir(), "pipe")
		if err := syscall.Mkfifo(path, 0o600); err != nil {
			t.Fatal(err)
		}
		command := testenv.Start(t, testenv.Ballast(t), readers(t, path)[name]...)
		command.Await(name+" to be opened", func() bool {
			// This fails until the pipe has a reader.
			writer, err := os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK, 0)
			if err == nil {
				t.Cleanup(func() { writer.Close() })
			}
			return err == nil
		})
		command.Signal(syscall.SIGTERM)
		commands[name] = command
	}
	for name, command := range commands {
		if err := command.Wait(); err == nil || err.Error() != "exit status 1" {
			t.Errorf("reading a %s, the command ended with %v", name, err)
		}
	}
}
