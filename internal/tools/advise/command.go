package advise

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/ballastcache/ballast/internal/daemon/config"
	"github.com/ballastcache/ballast/internal/text/printable"
)

// configFile is where the user saves the config, if a running daemon must start again with it.
const configFile = "ballast.toml"

// serveCommand returns the command that puts settings for `ballast serve` in force.
func (w *workload) serveCommand(c config.Config) string {
	if w.Daemon == nil {
		return command("serve", c)
	}
	toDaemon := func(words ...string) string {
		words = slices.Concat([]string{"ballast"}, words, w.DaemonFlags)
		for i := range words {
			words[i] = shellQuote(words[i])
		}
		return strings.Join(words, " ")
	}
	if now := *w.Daemon; isTuned(now) || now.Policy != c.Policy || now.TierSize != c.TierSize {
		return toDaemon("stop") + " && ballast serve --config " + configFile
	}
	steps := []string{toDaemon("set", "--cache", c.Cache.String())}
	for _, d := range c.Devices {
		if d.Min > 0 {
			steps = append(steps, toDaemon("set", d.Name, "--min", d.Min.String()))
		}
	}
	return strings.Join(steps, " && ")
}

// command returns a shell's command line for the settings that advise makes.
func command(subcommand string, c config.Config) string {
	words := []string{"sudo", "ballast", subcommand}
	add := func(applies bool, more ...string) {
		if applies {
			words = append(words, more...)
		}
	}
	add(c.Cache > 0, "--cache", c.Cache.String())
	add(c.Page != config.Default().Page && subcommand == "serve", "--page", c.Page.String())
	add(c.NBD != "", "--nbd", string(c.NBD))
	add(c.AllowOther, "--allow-other")
	add(c.Tier != "", "--tier", c.Tier, "--tier-size", c.TierSize.String())
	for _, d := range c.Devices {
		word := d.Name + "=" + strings.ReplaceAll(d.Source, ",", ",,")
		if d.InPlace {
			word += ",inplace"
		}
		if d.NoKernelCache {
			word += ",nokernelcache"
		}
		if d.Min > 0 {
			word += ",min=" + d.Min.String()
		}
		words = append(words, shellQuote(word))
	}
	return strings.Join(words, " ")
}

var plainWord = regexp.MustCompile(`^[\w=,./:-]+$`)

// shellQuote also spells out control characters, so that none reaches a terminal.
func shellQuote(word string) string {
	switch {
	case plainWord.MatchString(word):
		return word
	case printable.Line(word) == word:
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	var quoted strings.Builder
	for _, b := range []byte(word) {
		fmt.Fprintf(&quoted, `\x%02x`, b)
	}
	return "$'" + quoted.String() + "'"
}
