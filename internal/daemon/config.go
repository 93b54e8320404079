package daemon

import (
	"context"
	"os"

	"github.com/ballastcache/ballast/internal/daemon/admin"
)

func (d *Daemon) configFile(context.Context, admin.None) (admin.ConfigFile, error) {
	c := d.Config()
	if dir, err := os.Getwd(); err == nil {
		c.Anchor(dir)
	}
	text, err := c.Text()
	return admin.ConfigFile{TOML: text}, err
}
