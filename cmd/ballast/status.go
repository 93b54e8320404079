package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newStatusCommand) }

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show each partition of a running daemon, and why it has its size",
		Long: `Say whether the daemon helps, and show each device's share of the cache.

WAITING is the time that programs were spared, or lost, since the start, against
the kernel's cache with the same memory. It is a sum over all programs, and leaves
out their own computing: 3s added in 10s means that one busy program would have
done the same work in 7s.`,
		Example: `  ballast status
  ballast status --json --admin unix:/run/ballast/admin.sock`,
		Args: cobra.NoArgs,
	}
	daemon := addDaemonFlags(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return showStatus(cmd, daemon, *asJSON) }
	return cmd
}

func showStatus(cmd *cobra.Command, daemon *daemonFlags, asJSON bool) error {
	client, err := daemon.client()
	if err != nil {
		return err
	}
	status, err := client.Status(cmd.Context())
	if err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), status)
	}
	return printStatus(cmd.OutOrStdout(), status)
}

func printStatus(w io.Writer, s admin.Status) error {
	if s.Mode != "" { // an older daemon makes no estimate
		fmt.Fprintln(w, printable.Line(s.Verdict()))
	}
	if overhead := s.Overhead(); overhead != "" {
		fmt.Fprintln(w, overhead)
	}
	fmt.Fprintln(w, printable.Line(s.Summary()))
	for _, note := range s.Notes {
		fmt.Fprintln(w, printable.Line(note))
	}
	if len(s.Devices) == 0 {
		_, err := fmt.Fprintln(w, "\nNo devices: add one with `ballast add NAME=SOURCE`.")
		return err
	}
	table := newTable(w)
	fmt.Fprintln(table, "\nDEVICE\tSTATE\tTARGET\tRESIDENT\tDIRTY\tHITS\tORIGIN READ\tLATENCY\tFROM\tWRITTEN\tWRITE LATENCY\tWAITING")
	for _, d := range s.Devices {
		cells := []string{
			d.Name, d.Condition(), size.Format(d.TargetBytes), size.Format(d.ResidentBytes), size.Format(d.DirtyBytes),
			admin.FormatHitRatio(d.DemandHits()), size.Format(int64(d.OriginReadBytes)), admin.FormatLatency(d.MeanLatencyUS), d.LatencySource,
			size.Format(int64(d.WrittenBytes)), admin.FormatLatency(d.WriteLatencyUS), admin.FormatSaving(d.Saving()),
		}
		for i := range cells {
			cells[i] = printable.Line(cells[i])
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	fmt.Fprintln(table)
	for _, d := range s.Devices {
		name := printable.Line(d.Name)
		for _, note := range append([]string{d.Reason}, d.Notes()...) {
			fmt.Fprintf(table, "%s\t%s\n", name, printable.Line(note))
			name = ""
		}
	}
	fmt.Fprintln(table, "\n"+admin.States)
	if s.Mode == admin.ModeServe {
		fmt.Fprintln(table, "HITS leaves out read-ahead, and the reads that the kernel answers above the mount.")
	}
	printTier(table, s)
	printPeers(table, s)
	return table.Flush()
}

func printTier(table io.Writer, s admin.Status) {
	t := s.Tier
	if t == nil {
		return
	}
	fmt.Fprintf(table, "\nTier %s: %s, %s of %s in use, latency %s, %s of %s written in 24 hours\n", printable.Line(t.Dir), t.State,
		size.Format(t.UsedBytes), size.Format(t.CapacityBytes), admin.FormatLatency(t.LatencyUS), size.Format(t.WrittenBytes), size.Format(t.BudgetBytes))
	for _, problem := range t.Problems {
		fmt.Fprintf(table, "It %s.\n", printable.Line(problem))
	}
	if t.DamagedBlocks > 0 {
		fmt.Fprintf(table, "%d damaged blocks were read from their sources again.\n", t.DamagedBlocks)
	}
	fmt.Fprintln(table, "\nDEVICE\tIN TIER\tTIER READ")
	for _, d := range s.Devices {
		fmt.Fprintf(table, "%s\t%s\t%s\n", printable.Line(d.Name), size.Format(d.TierResidentBytes), size.Format(int64(d.TierReadBytes)))
	}
}

func printPeers(table io.Writer, s admin.Status) {
	if len(s.Members) == 0 {
		return
	}
	fmt.Fprintln(table, "\nDEVICE\tLOCAL READ\tPEER READ\tORIGIN READ")
	for _, d := range s.Devices {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", printable.Line(d.Name),
			size.Format(int64(d.Hits)*int64(s.PageBytes)), size.Format(int64(d.PeerReadBytes)), size.Format(int64(d.OriginReadBytes)))
	}
	fmt.Fprintln(table, "\nMEMBER\tCOOP\tSTATE")
	for _, m := range s.Members {
		state := "alive"
		if m.Self {
			state = "this node"
		} else if m.Unresponsive {
			state = "unresponsive"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", printable.Line(m.Address), printable.Line(m.Coop), state)
	}
}
