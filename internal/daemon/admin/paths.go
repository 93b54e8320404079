package admin

import (
	"context"
	"net"
	"net/http"
	"slices"
	"unicode/utf8"

	"github.com/ballastcache/ballast/internal/daemon/config"
)

// The routes that take paths.
var (
	ListFiles = Series[Listing, []File]{Method: http.MethodPost, Path: "/v1/files", UnixOnly: true}
	Warm      = Series[Warming, Progress]{Method: http.MethodPost, Path: "/v1/warm", UnixOnly: true}
	Pin       = Series[Paths, Progress]{Method: http.MethodPost, Path: "/v1/pin", UnixOnly: true}
	Unpin     = Route[Paths, None]{Method: http.MethodPost, Path: "/v1/unpin", UnixOnly: true}
	DropPaths = Route[Paths, None]{Method: http.MethodPost, Path: "/v1/files/drop", UnixOnly: true}
)

// Paths names files and folders by absolute paths, under a mount or on a source.
type Paths struct {
	Paths []string `json:"paths,omitempty"`
	// Raw has those that are not UTF-8, which a JSON string cannot carry.
	Raw [][]byte `json:"paths_base64,omitempty"`
}

// Add appends a path.
func (p *Paths) Add(path string) {
	if utf8.ValidString(path) {
		p.Paths = append(p.Paths, path)
	} else {
		p.Raw = append(p.Raw, []byte(path))
	}
}

// List returns all the paths.
func (p Paths) List() []string {
	all := slices.Clone(p.Paths)
	for _, raw := range p.Raw {
		all = append(all, string(raw))
	}
	return all
}

// Listing asks for the files that are cached.
type Listing struct {
	Paths
	// Uncached asks for the others too.
	Uncached bool `json:"uncached,omitempty"`
}

// Warming asks for files to be loaded.
type Warming struct {
	Paths
	// BytesPerSecond bounds the rate, unless it is 0.
	BytesPerSecond int64 `json:"bytes_per_second,omitempty"`
}

// File is what the cache has of one file.
type File struct {
	// Path has escapes such as \xff if it is not UTF-8.
	Path   string `json:"path"`
	Device string `json:"device"`
	// Top is the start of Path that was asked for, or else the device's top.
	Top           string `json:"top,omitempty"`
	SizeBytes     int64  `json:"size_bytes"`
	ResidentBytes int64  `json:"resident_bytes"`
	// TierBytes are in the tier, whether or not they are in memory too.
	TierBytes int64 `json:"tier_bytes,omitempty"`
	// Hits and Misses count pages.
	Hits   uint64 `json:"hits"`
	Misses uint64 `json:"misses"`
	Pinned bool   `json:"pinned"`
}

// Progress says how far the loading of some files has come.
type Progress struct {
	// Files and Bytes are the totals, which grow while Counting is set.
	Files     int   `json:"files"`
	Bytes     int64 `json:"bytes"`
	Counting  bool  `json:"counting,omitempty"`
	DoneBytes int64 `json:"done_bytes"`
	// ExcessBytes are left out, since they do not fit.
	ExcessBytes int64 `json:"excess_bytes,omitempty"`
	// Yielding is set while the loading is slowed for the sake of other readers.
	Yielding bool `json:"yielding,omitempty"`
}

// HandleConfig serves [GetConfig]. Pins name users' files, so it leaves them out over TCP.
func HandleConfig(mux *http.ServeMux, settings func() config.Config) {
	GetConfig.Handle(mux, func(ctx context.Context, _ None) (ConfigFile, error) {
		c := settings()
		if _, isTCP := ctx.Value(http.LocalAddrContextKey).(*net.TCPAddr); isTCP {
			c.Pins = nil
		}
		text, err := c.Text()
		return ConfigFile{TOML: text}, err
	})
}
