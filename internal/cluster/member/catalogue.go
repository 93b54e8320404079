package member

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ballastcache/ballast/internal/cluster/coop"
	"github.com/ballastcache/ballast/internal/cluster/wire"
)

// A catalogue lists the devices that a node serves. It may be too long to
// gossip, so only its digest is, and each different one is fetched once.

// Describe answers another node's call of that name.
func (r *Roster) Describe(context.Context, *wire.Empty) (*wire.Description, error) {
	return r.description(), nil
}

func (r *Roster) description() *wire.Description {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.own
}

func (r *Roster) describeWith(sources []*wire.Source) *wire.Description {
	slices.SortFunc(sources, func(a, b *wire.Source) int { return cmp.Compare(a.GetName(), b.GetName()) })
	var sum uint64
	for _, s := range sources {
		sum, _ = wire.Digest(s.GetName(), sum, uint64(s.GetKind()), s.GetDevice())
	}
	return &wire.Description{Sources: sources, Profile: &wire.Profile{
		Run: uint64(r.id), OldestProtocol: oldestProtocol, NewestProtocol: newestProtocol,
		PageSize: uint32(r.config.PageSize), Strategy: r.config.Strategy, Catalogue: sum,
	}}
}

// Publish replaces this node's entry for a name. Nil withdraws it.
func (r *Roster) Publish(name string, source *wire.Source) {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	sources := slices.DeleteFunc(slices.Clone(r.description().GetSources()), func(s *wire.Source) bool { return s.GetName() == name })
	if source != nil {
		sources = append(sources, source)
	}
	own := r.describeWith(sources)
	r.mu.Lock()
	r.own = own
	r.mu.Unlock()
	if r.gossip != nil && r.running.Err() == nil {
		_ = r.gossip.UpdateNode(time.Nanosecond) // it spreads without being waited for
	}
}

func (r *Roster) fetchCatalogues() *sync.WaitGroup {
	fetches := new(sync.WaitGroup)
	r.mu.Lock()
	defer r.mu.Unlock()
	inUse := map[uint64]bool{}
	for address, m := range r.byAddress {
		sum := m.profile.GetCatalogue()
		if m.link == nil || sum == 0 {
			continue
		}
		inUse[sum] = true
		if _, known := r.catalogues[sum]; !known {
			r.catalogues[sum] = nil
			fetches.Go(func() { r.fetchCatalogue(address, sum) })
		}
	}
	maps.DeleteFunc(r.catalogues, func(sum uint64, _ []*wire.Source) bool { return !inUse[sum] })
	return fetches
}

func (r *Roster) fetchCatalogue(address string, sum uint64) {
	description, err := r.port.describe(r.running, address)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		delete(r.catalogues, sum)
		return
	}
	// The catalogue may be newer than its gossiped digest. Use it for now, and fetch
	// it again later.
	if description.GetProfile().GetCatalogue() != sum {
		time.AfterFunc(refreshInterval, func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			delete(r.catalogues, sum)
		})
	}
	r.catalogues[sum] = description.GetSources()
	for _, own := range r.own.GetSources() {
		if err := checkAgainst(own, address, description.GetSources()); err != nil {
			r.log.Error("a device is not shared with a peer", "device", own.GetName(), "error", err)
		}
	}
}

// others calls visit with each other member's catalogue, as far as it is known.
func (r *Roster) others(visit func(address string, sources []*wire.Source)) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, address := range slices.Sorted(maps.Keys(r.byAddress)) {
		if m := r.byAddress[address]; m.link != nil {
			visit(address, r.catalogues[m.profile.GetCatalogue()])
		}
	}
}

// HomesOf returns the addresses of a device's homes, and the names of all devices
// that have one.
func (r *Roster) HomesOf(name string) (addresses, names []string) {
	r.others(func(address string, sources []*wire.Source) {
		for _, s := range sources {
			if s.GetKind() != wire.Source_HOME {
				continue
			}
			if names = append(names, s.GetName()); s.GetName() == name {
				addresses = append(addresses, address)
			}
		}
	})
	slices.Sort(names)
	return addresses, slices.Compact(names)
}

// Serves reports whether a member could take pages of a device.
func (r *Roster) Serves(id coop.NodeID, device coop.DeviceID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	m := r.byID[id]
	return m != nil && (m.link == nil || slices.ContainsFunc(r.catalogues[m.profile.GetCatalogue()], func(s *wire.Source) bool {
		return coop.DeviceID(s.GetDevice()) == device
	}))
}

// CheckSource fails if a member shares another origin under the same name.
func (r *Roster) CheckSource(own *wire.Source) (err error) {
	r.others(func(address string, sources []*wire.Source) { err = cmp.Or(err, checkAgainst(own, address, sources)) })
	return err
}

func isShared(s *wire.Source) bool {
	return s.GetKind() == wire.Source_SHARED_IMAGE || s.GetKind() == wire.Source_SHARED_DIRECTORY
}

func checkAgainst(own *wire.Source, address string, sources []*wire.Source) error {
	i := slices.IndexFunc(sources, func(s *wire.Source) bool { return s.GetName() == own.GetName() })
	if i < 0 || !isShared(own) || !isShared(sources[i]) || sources[i].GetDevice() == own.GetDevice() {
		return nil
	}
	var how string
	switch theirs := sources[i]; {
	case theirs.GetKind() != own.GetKind():
		how = "one is a directory and the other an image"
	case own.GetKind() == wire.Source_SHARED_DIRECTORY:
		how = fmt.Sprintf("the directory there has inode %d, and this one %d", theirs.GetMark(), own.GetMark())
	case theirs.GetSize() != own.GetSize():
		how = fmt.Sprintf("the image there has %d bytes, and this one %d", theirs.GetSize(), own.GetSize())
	case theirs.GetMark() != own.GetMark():
		how = "the images' contents differ"
	case theirs.GetModified() == 0 || own.GetModified() == 0:
		how = "only one is a regular file"
	default:
		how = "the images were last changed at different times (copy with cp -p to keep the time)"
	}
	return fmt.Errorf("%s shares a different source as %q: %s; give both the same source, or this one another name", address, own.GetName(), how)
}

// tierPrefix starts the name of a catalogue's entry for an SSD tier. No device's
// name has a slash, and the entry has no kind, so older nodes ignore it.
const tierPrefix = "/tier/"

// PublishTier says that this node's tier may have pages of a shared device. A
// device of zero withdraws that.
func (r *Roster) PublishTier(name string, device coop.DeviceID) {
	var source *wire.Source
	if device != 0 {
		source = &wire.Source{Name: tierPrefix + name, Device: uint64(device)}
	}
	r.Publish(tierPrefix+name, source)
}

// TiersOf lists the other members whose tiers may have pages of a device.
func (r *Roster) TiersOf(device coop.DeviceID) (ids []coop.NodeID) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for id, m := range r.byID {
		if m.link != nil && slices.ContainsFunc(r.catalogues[m.profile.GetCatalogue()], func(s *wire.Source) bool {
			return coop.DeviceID(s.GetDevice()) == device && strings.HasPrefix(s.GetName(), tierPrefix)
		}) {
			ids = append(ids, id)
		}
	}
	return ids
}
