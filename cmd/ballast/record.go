package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ballastcache/ballast/internal/daemon/endpoint"
	"github.com/ballastcache/ballast/internal/steer"
	"github.com/ballastcache/ballast/internal/storage/topology"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
	"github.com/ballastcache/ballast/internal/trace"
	"github.com/ballastcache/ballast/internal/trace/record"
)

func init() { subcommands = append(subcommands, newRecordCommand) }

type recordFlags struct {
	out           string
	length        time.Duration
	buffer        size.Bytes
	force, asJSON bool
	fromDaemon    bool
	pageCache     bool
	daemon        *daemonFlags
}

func newRecordCommand() *cobra.Command {
	flags := recordFlags{buffer: 16 * size.MiB}
	cmd := &cobra.Command{
		Use:   "record --out FILE [DEV...]",
		Short: "Record the requests of disks, or of a daemon, to a trace",
		Long: `Record every read and write that reaches the given disks, with its latency, to a
compressed trace for sim and advise. It holds no data and no file names.

DEV is a disk's name, a block device, or any path on a disk. With none, every disk
that is not stacked on another is recorded. Disks lie below the kernel's page
cache, so the trace holds only that cache's misses. It needs CAP_BPF and
CAP_PERFMON.

With --page-cache, DEV is a path on a file system, and the trace holds what programs
ask of the kernel's cache, hits included. That tells sim and advise the most. With
none, every disk and network file system is recorded. At the end it mounts some
scratch files for two seconds, to measure what the mount would cost on this host.

With --daemon or --admin, DEV is the name of a daemon's device, and the trace holds
all that clients ask of it, hits included. That needs no privilege.`,
		Example: `  ballast record --for 10m --out host.trace sda sdb
  ballast record --page-cache --for 10m --out programs.trace
  ballast record --daemon --for 10m --out daemon.trace
  ballast sim host.trace --cache 4GiB`,
		RunE: flags.run,
	}
	cmd.Flags().StringVarP(&flags.out, "out", "o", "", "write the trace to `FILE`, or with - to standard output")
	cmd.Flags().DurationVar(&flags.length, "for", 0, "stop after this long (default: at Ctrl-C)")
	cmd.Flags().Var(&flags.buffer, "buffer", "memory for requests that wait to be written")
	cmd.Flags().BoolVar(&flags.force, "force", false, "replace FILE if it exists")
	cmd.Flags().BoolVar(&flags.asJSON, "json", false, "print the summary as JSON")
	cmd.Flags().BoolVar(&flags.fromDaemon, "daemon", false, "record a running daemon's requests; --admin implies it")
	cmd.Flags().BoolVar(&flags.pageCache, "page-cache", false, "record what programs ask of the kernel's page cache, hits included")
	flags.daemon = addDaemonFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("page-cache", "daemon")
	cmd.MarkFlagsMutuallyExclusive("page-cache", "admin")
	return cmd
}

func (f *recordFlags) run(cmd *cobra.Command, args []string) error {
	switch {
	case f.out == "":
		return usagef("name the trace's file with --out")
	case f.out == "-" && term.IsTerminal(int(os.Stdout.Fd())):
		return usagef("a trace is binary: pipe it to a program, or give --out a file")
	case f.length < 0:
		return usagef("--for must not be negative")
	case f.buffer < 1 || f.buffer > size.GiB:
		return usagef("--buffer must be above 0 and at most 1GiB")
	}
	recorder, err := f.start(cmd.Context(), args)
	if err != nil {
		return err
	}
	defer recorder.Close()
	file, results := os.Stdout, cmd.ErrOrStderr()
	if f.out != "-" {
		if file, err = f.create(); err != nil {
			return err
		}
		results = cmd.OutOrStdout()
	}
	ctx, cancel := withOptionalTimeout(cmd.Context(), f.length)
	defer cancel()
	allowToStop(time.Minute) // to write out the buffer
	cmd.PrintErrln("recording; Ctrl-C stops")
	summary, err := recorder.Run(ctx, file)
	if err := errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("the recording stopped early, and holds what came before: %w", err)
	}
	if r, ok := recorder.(*steer.Recorder); ok && r.Unmeasured != nil {
		defer cmd.PrintErrln("note: advise will have to assume what the mount costs, because", printable.Line(r.Unmeasured.Error()))
	}
	if summary.Dropped > 0 {
		defer cmd.PrintErrf("warning: %d requests found the buffer full: raise --buffer, or write to a faster disk\n", summary.Dropped)
	} else if summary.Lost > 0 {
		defer cmd.PrintErrln("note: the lost requests are those that the probe could not time; the buffer was large enough")
	}
	if f.asJSON {
		return printJSON(results, summary)
	}
	return printRecorded(results, summary)
}

func (f *recordFlags) start(ctx context.Context, args []string) (endpoint.Recorder, error) {
	if f.pageCache {
		return steer.Record(args, int(f.buffer))
	}
	if f.fromDaemon || f.daemon.address != "" {
		client, err := f.daemon.client()
		if err != nil {
			return nil, err
		}
		return client.Record(ctx, args, int(f.buffer))
	}
	devices, err := hostDevices(args)
	if err != nil {
		return nil, err
	}
	if len(args) == 0 {
		devices = slices.DeleteFunc(devices, func(d topology.Device) bool { return d.IsStacked() || len(d.Disks) == 0 })
	}
	return record.New(devices, int(f.buffer))
}

func (f *recordFlags) create() (*os.File, error) {
	mode := os.O_EXCL
	if info, err := os.Stat(f.out); err == nil && !info.Mode().IsRegular() {
		// If the user swapped the arguments, this would overwrite the start of a disk.
		return nil, usagef("%s is not a regular file: give --out a file's name, or -", f.out)
	} else if f.force {
		mode = os.O_TRUNC
	}
	file, err := os.OpenFile(f.out, os.O_WRONLY|os.O_CREATE|mode, 0o666)
	if errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%s exists: choose another name, or replace it with --force", f.out)
	}
	return file, err
}

func printRecorded(out io.Writer, summary trace.Summary) error {
	table := newTable(out)
	fmt.Fprintln(table, "DEVICE\tREADS\tWRITES\tFAILED")
	for _, d := range summary.Devices {
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\n", printable.Line(d.Name), d.Reads, d.Writes, d.Failed)
	}
	fmt.Fprintf(table, "%d requests in %.1f s, %d lost\n", summary.Requests, summary.Seconds, summary.Lost)
	if summary.Skipped > 0 {
		fmt.Fprintf(table, "the kernel hid %d completions, of any disk, from the probe\n", summary.Skipped)
	}
	return table.Flush()
}
