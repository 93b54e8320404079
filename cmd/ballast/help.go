package main

import (
	_ "embed"
	"strings"

	"github.com/spf13/cobra"
)

// Help topics hold the reference text that is too long for a command's --help.
// The first line of each file is its summary.
var (
	//go:embed help/advice.txt
	adviceHelp string
	//go:embed help/api.txt
	apiHelp string
	//go:embed help/drill-report.txt
	drillReportHelp string
	//go:embed help/nbd.txt
	nbdHelp string
	//go:embed help/probe.txt
	probeHelp string
	//go:embed help/scenario-files.txt
	scenarioFilesHelp string
	//go:embed help/simulator.txt
	simulatorHelp string
	//go:embed help/trace-formats.txt
	traceFormatsHelp string
)

func init() {
	subcommands = append(subcommands,
		helpTopic("advice", adviceHelp),
		helpTopic("api", apiHelp),
		helpTopic("drill-report", drillReportHelp),
		helpTopic("nbd", nbdHelp),
		helpTopic("probe", probeHelp),
		helpTopic("scenario-files", scenarioFilesHelp),
		helpTopic("simulator", simulatorHelp),
		helpTopic("trace-formats", traceFormatsHelp),
	)
}

// helpTopic makes a command with nothing to run, which cobra lists as a topic.
func helpTopic(name, text string) func() *cobra.Command {
	summary, body, _ := strings.Cut(text, "\n\n")
	return func() *cobra.Command { return &cobra.Command{Use: name, Short: summary, Long: body} }
}
