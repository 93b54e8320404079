package config

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
)

const peerScheme = "peer://"

// HomeName returns the NAME of a source peer://NAME.
func (d Device) HomeName() (name string, attached bool) {
	if len(d.Source) < len(peerScheme) || !strings.EqualFold(d.Source[:len(peerScheme)], peerScheme) {
		return "", false
	}
	return d.Source[len(peerScheme):], true
}

func (c Config) checkPeers() error {
	for _, d := range c.Devices {
		if err := c.checkAttached(d); err != nil {
			return fmt.Errorf("%s: %w", d.Name, err)
		}
	}
	switch {
	case c.PeerListen == "" && (c.Key != "" || len(c.Join) > 0):
		return errors.New("peers need an address to reach this node at: give --peer-listen HOST:PORT too")
	case c.PeerListen == "":
		return nil
	case c.Key == "":
		return errors.New("peers need a key: make one with `ballast keygen FILE`, copy it to every node, and give --key FILE")
	}
	if _, _, ok := splitAddress(c.PeerListen); !ok {
		return fmt.Errorf("peer-listen cannot be %q: write HOST:PORT, such as 10.0.0.5:7401", c.PeerListen)
	}
	for _, address := range c.Join {
		if host, port, ok := splitAddress(address); !ok || host == "" || port == 0 {
			return fmt.Errorf("cannot join %q: write another node's peer-listen as HOST:PORT, such as 10.0.0.5:7401", address)
		}
	}
	return nil
}

func splitAddress(address string) (host string, port uint64, ok bool) {
	host, digits, err := net.SplitHostPort(address)
	if err == nil {
		port, err = strconv.ParseUint(digits, 10, 16)
	}
	return host, port, err == nil && !strings.ContainsAny(host, " \t/")
}

func (c Config) checkAttached(d Device) error {
	name, attached := d.HomeName()
	switch {
	case !attached:
		return nil
	case name == "" || strings.Contains(name, "/"):
		return fmt.Errorf("%s names no device: write peer://NAME, with the name that the device has at its home", d.Source)
	case c.PeerListen == "":
		return fmt.Errorf("%s is reached through peers: give --peer-listen, --join and --key", d.Source)
	case d.WriteBack:
		return errors.New("a device's home orders its writes, so no other node can hold them back: give writeback at the home")
	case d.Shared:
		return errors.New("shared is for a source that every node reaches by itself: leave it out with peer://")
	}
	return nil
}
