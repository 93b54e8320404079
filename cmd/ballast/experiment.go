package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ballastcache/ballast/internal/report"
	"github.com/ballastcache/ballast/internal/sim/experiment"
)

func init() { subcommands = append(subcommands, newExperimentCommand) }

func newExperimentCommand() *cobra.Command {
	var (
		env    experiment.Env
		out    string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "experiment NAME...|all",
		Short: "Rerun a paper's experiment, and print its figures beside ours",
		Long: `Rerun experiments in the simulator. With --out, write each chart as SVG, each
table as CSV, and all of them into index.html. "paper" stands for the figures of
the storage-aware caching paper.

Experiments:`,
		Example: `  ballast experiment fig5
  ballast experiment paper --web-log access.log.gz --out results`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, names []string) error {
			selected, err := experiment.Select(names)
			if err != nil {
				return usageError{err}
			}
			if err := checkExperimentPaths(env, out); err != nil {
				return err
			}
			return runExperiments(cmd, selected, env, out, asJSON)
		},
	}
	for _, e := range experiment.All() {
		cmd.Long += fmt.Sprintf("\n  %-14s %s", e.Name, e.Title)
		cmd.ValidArgs = append(cmd.ValidArgs, e.Name)
	}
	cmd.ValidArgs = append(cmd.ValidArgs, "all", "paper")
	flags := cmd.Flags()
	flags.StringVar(&out, "out", "", "write charts, data and index.html into `DIR`")
	flags.StringVar(&env.Traces, "traces", os.Getenv("BALLAST_TRACES"), "find public traces in `DIR`; BALLAST_TRACES sets the default")
	flags.StringArrayVar(&env.WebLog, "web-log", nil, "a web server's log `FILE`; repeat it for a log in several files")
	flags.Uint64Var(&env.Seed, "seed", 1, "seed for workloads, devices and policies")
	flags.BoolVar(&env.Quick, "quick", false, "run fewer points and shorter traces")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// checkExperimentPaths reports a mistyped path before minutes of work are done.
func checkExperimentPaths(env experiment.Env, out string) error {
	for _, path := range append([]string{env.Traces}, env.WebLog...) {
		if _, err := os.Stat(path); path != "" && err != nil {
			return err
		}
	}
	if out == "" {
		return nil
	}
	return os.MkdirAll(out, 0o777)
}

func runExperiments(cmd *cobra.Command, selected []experiment.Experiment, env experiment.Env, out string, asJSON bool) error {
	var results []experiment.Result
	for i, e := range selected {
		progress := new(experiment.Progress)
		env.Progress = progress
		stop := report.ShowProgress(cmd.ErrOrStderr(), func() (float64, string) {
			return float64(progress.Done.Load()) / float64(max(progress.Planned.Load(), 1)), fmt.Sprintf("%s (%d of %d)", e.Name, i+1, len(selected))
		})
		result, err := e.Perform(cmd.Context(), env)
		stop()
		if err == nil && !asJSON {
			err = result.WriteText(cmd.OutOrStdout())
		}
		if err == nil && out != "" {
			err = result.Save(out)
		}
		if err != nil {
			return err
		}
		results = append(results, result)
	}
	if out != "" {
		if err := report.Save(filepath.Join(out, "index.html"), experiment.Page(results).WriteHTML); err != nil {
			return err
		}
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), map[string]any{"experiments": results})
	}
	return nil
}
