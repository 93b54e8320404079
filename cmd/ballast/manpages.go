//go:build manpages

package main

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
)

func init() { subcommands = append(subcommands, newManPagesCommand) }

// Only `make dist` builds this command.
func newManPagesCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manpages DIR VERSION",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			cmd.Root().DisableAutoGenTag = true
			helpToMarkdown(cmd.Root())
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "Ballast " + args[1], Manual: "Ballast manual"}, args[0])
		},
	}
}

var (
	indentedLines = regexp.MustCompile(`(?m)(^  .*\n)+`)
	escapeMarkup  = strings.NewReplacer("*", `\*`, "_", `\_`, "<", `\<`).Replace
)

// helpToMarkdown turns indented help text into code blocks. The man page
// generator reads Markdown, and would otherwise join their lines.
func helpToMarkdown(cmd *cobra.Command) {
	if cmd.Long != "" {
		cmd.Long = indentedLines.ReplaceAllString(cmd.Long+"\n", "\n```\n$0```\n\n")
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { flag.Usage = escapeMarkup(flag.Usage) })
	for _, sub := range cmd.Commands() {
		helpToMarkdown(sub)
	}
}
