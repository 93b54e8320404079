package main

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/prometheus/procfs"

	"github.com/ballastcache/ballast/internal/daemon/listen"
)

// daemonsReading returns the --admin flag, which may be empty, of each other
// `ballast serve` that was given a config file.
func daemonsReading(file string) (addresses []listen.Address) {
	wanted, err := os.Stat(file)
	if err != nil {
		return nil
	}
	processes, _ := procfs.AllProcs() // without /proc, none is found
	for _, process := range processes {
		args, _ := process.CmdLine()
		if i := slices.Index(args, "serve"); i > 0 && process.PID != os.Getpid() {
			given := newServeCommand().Flags()
			given.SetOutput(io.Discard)
			if given.Parse(args[i+1:]) != nil || given.Changed("check") {
				continue
			}
			inItsDirectory := func(path string) string {
				if filepath.IsAbs(path) {
					return path
				}
				return "/proc/" + strconv.Itoa(process.PID) + "/cwd/" + path
			}
			address := listen.Address(given.Lookup("admin").Value.String())
			if path, ok := address.Path(); ok {
				address = listen.Unix(inItsDirectory(path))
			}
			if its, err := os.Stat(inItsDirectory(given.Lookup("config").Value.String())); err == nil && os.SameFile(its, wanted) {
				addresses = append(addresses, address)
			}
		}
	}
	return addresses
}
