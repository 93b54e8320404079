package member

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"testing"

	"github.com/hashicorp/memberlist"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestAClientWithoutTheKeyIsToldNothing(t *testing.T) {
	n := startNode(t)
	wrong, err := Key{2}.tlsConfig()
	must(t, err)
	for name, certificates := range map[string][]tls.Certificate{"no key": nil, "another key": wrong.Certificates} {
		for _, protocol := range []string{callsProtocol, gossipProtocol} {
			conn, err := tls.Dial("tcp", n.Address(), &tls.Config{InsecureSkipVerify: true, Certificates: certificates, NextProtos: []string{protocol}})
			if err != nil {
				continue
			}
			// In TLS 1.3 a client hears of its refusal at its first read.
			if _, err := conn.Read(make([]byte, 1)); err == nil || err == io.EOF { //nolint:errorlint // as Read returns it
				t.Errorf("a client with %s was let in to %s (%v)", name, protocol, err)
			}
			conn.Close()
		}
	}
}

func TestGossipWithoutTheKeyIsNotAnswered(t *testing.T) {
	n := startNode(t)
	address, err := net.ResolveUDPAddr("udp", n.Address())
	must(t, err)
	answered := func(key []byte) bool {
		config := memberlist.DefaultLocalConfig()
		config.BindAddr, config.AdvertiseAddr, config.BindPort, config.SecretKey, config.LogOutput = "127.0.0.1", "127.0.0.1", 0, key, io.Discard
		other, err := memberlist.Create(config)
		must(t, err)
		defer func() { must(t, other.Shutdown()) }()
		_, err = other.Ping(n.Address(), address)
		return err == nil
	}
	testenv.Eventually(t, "an answer to the key", func() bool { return answered(testKey.gossipKey()) })
	if answered(nil) || answered(Key{2}.gossipKey()) {
		t.Error("a ping without the key was answered")
	}
}

type laterRelease struct{ wire.UnimplementedPeerServer }

func (laterRelease) Describe(context.Context, *wire.Empty) (*wire.Description, error) {
	return &wire.Description{Profile: &wire.Profile{Run: 2, OldestProtocol: newestProtocol + 1, NewestProtocol: newestProtocol + 2, PageSize: testPage}}, nil
}

func TestANodeOfAnotherProtocolIsRefused(t *testing.T) {
	n := startNode(t)
	wantError(t, n.joinSeeds(t.Context(), []string{serveOnLoopback(t, laterRelease{})}), "upgrade the older one")
}

func TestAMemberThatWasGivenUpIsReportedBack(t *testing.T) {
	paused := startNode(t)
	n := startNode(t, paused.Address())
	gossip, gone := delegate{n.Roster}, &memberlist.Node{Name: paused.Address(), Meta: delegate{paused.Roster}.NodeMeta(0)}
	gossip.NotifyLeave(gone)
	gossip.NotifyJoin(gone)
	testenv.Eventually(t, "the watcher to hear", func() bool { return coop.NodeID(n.returned.Load()) == paused.ID() })
}
