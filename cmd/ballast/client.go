package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/daemon/listen"
	"github.com/ballastcache/ballast/internal/storage/certdir"
)

// daemonFlags says how to reach a running daemon.
type daemonFlags struct {
	address      listen.Address
	certificates string
}

func addDaemonFlags(cmd *cobra.Command) *daemonFlags {
	f := new(daemonFlags)
	cmd.Flags().Var(&f.address, "admin", "the daemon's admin socket (default: this user's daemon)")
	cmd.Flags().StringVar(&f.certificates, "tls-certificates", "", "for a daemon on another host, `DIR` with ca-cert.pem, client-cert.pem and client-key.pem")
	return f
}

func (f *daemonFlags) client() (*admin.Client, error) {
	if f.certificates == "" {
		return admin.NewClient(f.address, nil), nil
	}
	secure, err := certdir.Client(f.certificates)
	return admin.NewClient(f.address, secure), err
}

// callDaemon calls an admin route that returns no data.
func callDaemon[In any](cmd *cobra.Command, f *daemonFlags, route admin.Route[In, admin.None], in In) error {
	client, err := f.client()
	if err == nil {
		_, err = route.Call(cmd.Context(), client, in)
	}
	return err
}

// completeDevices offers the daemon's device names to the shell.
func (f *daemonFlags) completeDevices(cmd *cobra.Command, _ []string, typed string) (names []string, _ cobra.ShellCompDirective) {
	if client, err := f.client(); err == nil {
		status, _ := client.Status(cmd.Context()) // Without a daemon, there are no names to offer.
		for _, dev := range status.Devices {
			if strings.HasPrefix(dev.Name, typed) {
				names = append(names, dev.Name)
			}
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}
