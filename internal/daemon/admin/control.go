package admin

import (
	"context"
	"errors"
	"net/http"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/size"
)

// The routes that change a running daemon.
var (
	Set     = Route[Settings, None]{Method: http.MethodPost, Path: "/v1/set"}
	Drop    = Route[Selection, None]{Method: http.MethodPost, Path: "/v1/drop"}
	Flush   = Route[Selection, None]{Method: http.MethodPost, Path: "/v1/flush"}
	Add     = Route[Additions, None]{Method: http.MethodPost, Path: "/v1/add", UnixOnly: true}
	Remove  = Route[Removals, None]{Method: http.MethodPost, Path: "/v1/remove"}
	Reload  = Route[None, None]{Method: http.MethodPost, Path: "/v1/reload"}
	Stop    = Route[StopRequest, None]{Method: http.MethodPost, Path: "/v1/stop"}
	Restart = Route[RestartRequest, Restarted]{Method: http.MethodPost, Path: "/v1/restart"}
)

// GetBlockDevices gives the block devices of the daemon's own host that it serves.
var GetBlockDevices = Route[None, BlockDevices]{Method: http.MethodGet, Path: "/v1/kernel"}

// BlockDevices has their names in /sys/block.
type BlockDevices struct {
	Names []string `json:"block_devices"`
}

// Settings is a request to change the fields that are not nil. Either every
// change is made, or none is.
type Settings struct {
	CacheBytes *int64   `json:"cache_bytes,omitempty"`
	Window     *int     `json:"window,omitempty"`
	Threshold  *float64 `json:"threshold,omitempty"`
	Increment  *int     `json:"increment,omitempty"`

	// Devices names the devices that the fields below apply to.
	Devices   []string `json:"devices,omitempty"`
	MinBytes  *int64   `json:"min_bytes,omitempty"`
	MaxBytes  *int64   `json:"max_bytes,omitempty"`
	Weight    *float64 `json:"weight,omitempty"`
	WriteBack *bool    `json:"writeback,omitempty"`
	ReadAhead *bool    `json:"readahead,omitempty"`
}

// Check refuses an empty request, device settings without a device, and a device
// without device settings.
func (s Settings) Check() error {
	forCache := s.CacheBytes != nil || s.Window != nil || s.Threshold != nil || s.Increment != nil
	forDevices := s.MinBytes != nil || s.MaxBytes != nil || s.Weight != nil || s.WriteBack != nil || s.ReadAhead != nil
	switch {
	case !forCache && !forDevices:
		return errors.New("nothing to set: give a flag such as --cache 2GiB, or a device and --max 1GiB")
	case forDevices && len(s.Devices) == 0:
		return errors.New("min, max, weight, writeback and readahead belong to a device: name one")
	case !forDevices && len(s.Devices) > 0:
		return errors.New("cache, window, threshold and increment belong to the whole cache: name no device, or give --min or --max")
	}
	return nil
}

// Apply makes the changes in c.
func (s Settings) Apply(c *config.Config) error {
	assign(&c.Cache, (*size.Memory)(s.CacheBytes))
	assign(&c.Window, s.Window)
	assign(&c.Threshold, s.Threshold)
	assign(&c.Increment, s.Increment)
	for _, name := range s.Devices {
		dev := c.Device(name)
		if dev == nil {
			return c.ErrNoDevice(name)
		}
		assign(&dev.Min, (*size.Memory)(s.MinBytes))
		assign(&dev.Max, (*size.Memory)(s.MaxBytes))
		assign(&dev.Weight, s.Weight)
		assign(&dev.WriteBack, s.WriteBack)
		if s.ReadAhead != nil {
			dev.NoReadAhead = !*s.ReadAhead
		}
	}
	return nil
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// Selection names devices. With no names it means all of them.
type Selection struct {
	Devices []string `json:"devices,omitempty"`
}

// Additions lists the devices to add.
type Additions struct {
	Devices []config.Device `json:"devices"`
}

// Removals names the devices to flush and remove.
type Removals struct {
	Devices []string `json:"devices"`
	// Force disconnects their clients.
	Force bool `json:"force,omitempty"`
}

// StopRequest asks the daemon to flush its devices and exit.
type StopRequest struct {
	// Force stops it even if it has clients.
	Force bool `json:"force,omitempty"`
}

// RestartRequest asks the daemon to hand over to a new process.
type RestartRequest struct {
	// Force cuts the connections that cannot be handed over.
	Force bool `json:"force,omitempty"`
}

// Restarted describes a hand-over.
type Restarted struct {
	PID int `json:"pid"`
	// PauseSeconds is how long no request was taken.
	PauseSeconds float64 `json:"pause_s"`
	MovedBytes   int64   `json:"moved_bytes"`
}

// HandleReload serves [Reload] with reload, unless that is nil.
func HandleReload(mux *http.ServeMux, reload func() error) {
	if reload != nil {
		Reload.Handle(mux, func(context.Context, None) (None, error) { return None{}, reload() })
	}
}
