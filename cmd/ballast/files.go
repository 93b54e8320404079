package main

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/daemon/admin"
	"github.com/ballastcache/ballast/internal/text/printable"
	"github.com/ballastcache/ballast/internal/text/size"
)

func init() { subcommands = append(subcommands, newFilesCommand) }

func newFilesCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "files [PATH...]",
		Short: "List what is cached, by file or by folder",
		Long: `List the files that are in memory (CACHED) or in the tier, largest first, with the
pages that reads have hit and missed. A PATH may be under the mount or on the source.

Without a PATH it lists the files that the daemon has seen in use. With one, it
looks at every file there. Under serve, reads that the kernel answers from its
own cache above the mount are not counted. Under steer, hits are estimates.`,
		Example: `  ballast files
  ballast files --depth 1 /mnt/fast/nas
  ballast files --json /srv/hdd/index.db`,
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON document, with every file")
	depth := cmd.Flags().Uint("depth", 0, "add up each folder that lies `N` levels below PATH, or below the device's top")
	limit := cmd.Flags().Uint("limit", 50, "show at most `N` lines of the table; 0 shows all")
	return onPaths(cmd, func(client *admin.Client, paths admin.Paths) error {
		files, answered := []admin.File{}, false
		err := admin.ListFiles.Call(cmd.Context(), client, admin.Listing{Paths: paths}, func(part []admin.File) { files, answered = append(files, part...), true })
		if err != nil && !answered {
			return err
		}
		if cmd.Flags().Changed("depth") {
			files = sumFolders(files, int(*depth))
		}
		for i := range files {
			files[i].Top = ""
		}
		slices.SortFunc(files, func(a, b admin.File) int {
			return cmp.Or(cmp.Compare(b.ResidentBytes, a.ResidentBytes), cmp.Compare(b.TierBytes, a.TierBytes), cmp.Compare(a.Path, b.Path))
		})
		if *asJSON {
			return cmp.Or(printJSON(cmd.OutOrStdout(), map[string]any{"files": files}), err)
		}
		if len(files) == 0 && len(paths.List()) == 0 {
			_, printErr := fmt.Fprintln(cmd.OutOrStdout(), "The daemon has seen no cached file in use: name a folder to look at every file there.")
			return cmp.Or(printErr, err)
		}
		return cmp.Or(printFiles(cmd.OutOrStdout(), files, int(*limit)), err)
	})
}

// sumFolders makes one entry of the files in each folder at a depth. Its path
// ends with a slash, and it is pinned if all of them are.
func sumFolders(files []admin.File, depth int) []admin.File {
	sums, index := []admin.File{}, map[[2]string]int{}
	for _, f := range files {
		names := strings.FieldsFunc(strings.TrimPrefix(f.Path, f.Top), func(r rune) bool { return r == '/' })
		if len(names) > depth {
			f.Path = strings.TrimSuffix(filepath.Join(f.Top, filepath.Join(names[:depth]...)), "/") + "/"
		}
		key := [2]string{f.Device, f.Path}
		if i, known := index[key]; known {
			addFile(&sums[i], f)
		} else {
			sums, index[key] = append(sums, f), len(sums)
		}
	}
	return sums
}

func addFile(sum *admin.File, f admin.File) {
	sum.SizeBytes += f.SizeBytes
	sum.ResidentBytes += f.ResidentBytes
	sum.TierBytes += f.TierBytes
	sum.Hits += f.Hits
	sum.Misses += f.Misses
	sum.Pinned = sum.Pinned && f.Pinned
}

func printFiles(out io.Writer, files []admin.File, limit int) error {
	if len(files) == 0 {
		_, err := fmt.Fprintln(out, "Nothing is cached there.")
		return err
	}
	if limit > 0 && len(files) > limit {
		rest := admin.File{Path: fmt.Sprintf("(%d more: see --depth and --limit)", len(files)-limit)}
		for _, f := range files[limit:] {
			addFile(&rest, f)
		}
		files = append(files[:limit], rest)
	}
	table := newTable(out)
	tiered := slices.ContainsFunc(files, func(f admin.File) bool { return f.TierBytes > 0 })
	heading := "CACHED"
	if tiered {
		heading += "\tTIER"
	}
	fmt.Fprintln(table, heading+"\tSIZE\tHITS\tMISSES\tPINNED\tDEVICE\tPATH")
	for _, f := range files {
		cached, pinned := size.Format(f.ResidentBytes), "-"
		if tiered {
			cached += "\t" + size.Format(f.TierBytes)
		}
		if f.Pinned {
			pinned = "yes"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%s\t%s\t%s\n", cached, size.Format(f.SizeBytes), f.Hits, f.Misses, pinned, printable.Line(f.Device), printable.Line(f.Path))
	}
	return table.Flush()
}
