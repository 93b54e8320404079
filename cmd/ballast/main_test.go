package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestEveryCommandHasAnExampleThatParses(t *testing.T) {
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		if cmd.IsAdditionalHelpTopicCommand() || cmd.Hidden {
			return
		}
		if !strings.Contains(cmd.Example, cmd.CommandPath()+" ") && !strings.Contains(cmd.Example+"\n", cmd.CommandPath()+"\n") {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(strings.ReplaceAll(cmd.Example, "\\\n", " ")) {
			for _, command := range strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune("|>#&;", r) }) {
				if _, args, ok := strings.Cut(command, "ballast "); ok {
					found, rest, err := newRootCommand().Find(strings.Fields(args))
					if err == nil {
						err = found.ParseFlags(rest)
					}
					if err != nil {
						t.Errorf("%s: %v", command, err)
					}
				}
			}
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(newRootCommand())
}
