package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/text/printable"
)

func init() { subcommands = append(subcommands, newKeygenCommand) }

func newKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Make the key that the nodes of a cluster share",
		Long: `Write a new random key, which only you can read. Copy it to every node: it
admits them to the cluster, and encrypts all that they say to each other. Whoever
has it can read and write the cluster's devices. An existing file is kept.`,
		Example: `  ballast keygen cluster.key
  ballast serve --key cluster.key --peer-listen 10.0.0.5:7401 --mount /mnt/fast data=/mnt/nfs,shared`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := member.WriteKey(args[0]); err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "Wrote %s. Copy it to every node, and give it to `ballast serve --key`.\n", printable.Line(args[0]))
			return nil
		},
	}
}
