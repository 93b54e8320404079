package admin

import (
	"context"
	"fmt"
	"net/http"

	"github.com/ballastcache/ballast/internal/daemon/config"
)

// GetConfig gives the settings in force, with absolute paths.
var GetConfig = Route[None, ConfigFile]{Method: http.MethodGet, Path: "/v1/config"}

// ConfigFile is what `ballast serve --config` reads.
type ConfigFile struct {
	TOML string `json:"toml"`
}

// Config asks for the daemon's settings. It times out if the daemon is frozen.
func (c *Client) Config(ctx context.Context) (config.Config, error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	file, err := GetConfig.Call(ctx, c, None{})
	if err != nil {
		return config.Config{}, err
	}
	settings, err := config.Parse([]byte(file.TOML))
	if err != nil {
		return config.Config{}, fmt.Errorf("cannot read the daemon's settings (%w): use a command as new as the daemon", err)
	}
	return settings, nil
}
