package e2e

import (
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

// A remote that restarts loses its unflushed writes, and the home learns that once.
func TestOneNodesFlushDoesNotUseUpAnothersError(t *testing.T) {
	t.Parallel()
	remote := testenv.NBDKit(t, "memory", "1M")
	home := servePeer(t, testenv.NewKey(t), "disk="+remote.URI)
	writer, idle := home.joinedBy(t, "disk=peer://disk"), home.joinedBy(t, "disk=peer://disk")
	c, other := dialNBD(t, writer.URI("disk")), dialNBD(t, idle.URI("disk"))
	mustSucceed(t, other.Read(inAMinute(), make([]byte, 1), 0))
	mustSucceed(t, c.Write(inAMinute(), []byte("lost"), 0))
	remote.Kill()
	testenv.NBDKitAt(t, remote.Socket, "memory", "1M")
	if first, second := other.Flush(inAMinute()), c.Flush(inAMinute()); first == nil || second == nil {
		t.Errorf("the idle node's flush gave %v, and the writer's %v", first, second)
	}
}

func TestAHomeThatStopsReportsItsLesseesLostWrites(t *testing.T) {
	t.Parallel()
	remote := testenv.NBDKit(t, "memory", "1M")
	home := servePeer(t, testenv.NewKey(t), "disk="+remote.URI)
	mustSucceed(t, dialNBD(t, home.joinedBy(t, "disk=peer://disk").URI("disk")).Write(inAMinute(), []byte("lost"), 0))
	remote.Kill()
	testenv.NBDKitAt(t, remote.Socket, "memory", "1M")
	if home.Stop() == nil {
		t.Error("the home stopped with status 0")
	}
}
