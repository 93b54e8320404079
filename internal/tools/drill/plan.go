// Package drill runs a program again and again while its directory misbehaves,
// and reports how the program copes.
//
// Each run has a helper process of its own, in a new mount namespace. The helper
// mounts Ballast over the directory, starts the program, plays the faults and
// counts the operations. Nothing outside the namespace sees the mount, and the
// kernel removes it with the last process inside.
package drill

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/tools/scenario"
)

const (
	shell   = "/bin/sh"
	maxRuns = 10000
	// defaultSample is the step of a run's timeline, unless a scenario gives one.
	defaultSample = 500 * time.Millisecond
)

// Options describes a drill as the user gave it.
type Options struct {
	Directory string
	Command   []string
	// Input, if set, is the standard input of every run.
	Input io.Reader
	// Settings describe the fault. Beside the keys of [model.SettingKinds] they
	// may have "after" and "for".
	Settings []model.Setting
	// Sweep is KEY=V,V,… or empty for a single fault.
	Sweep string
	// Schedule, if set, has faults that every run plays as well.
	Schedule *scenario.Scenario
	Seed     uint64

	// Uncached turns off the kernel's caches, so that every call feels the fault.
	Uncached bool
	// CacheBytes, if set, puts that much of Ballast's cache in front of the fault.
	CacheBytes int64

	Repeat  int
	Timeout time.Duration
	// Reset is a shell command that runs between runs, on the bare directory.
	Reset string
	// Metrics are regular expressions that find figures in the command's output.
	Metrics []string
	// SkipBare leaves out the runs on the bare directory.
	SkipBare bool
}

// Plan is a checked drill.
type Plan struct {
	Options
	key     string // that the sweep varies
	steps   []step
	metrics []metric
	input   *input
}

// A step is one value of the sweep.
type step struct {
	label, value string
	faults       []timedFault
}

// A timedFault holds from From to Until, counted from the command's start. An
// Until of 0 is the command's end.
type timedFault struct {
	From, Until time.Duration
	Rule        model.Rule
}

func (f timedFault) holdsAt(at time.Duration) bool {
	return f.From <= at && (f.Until == 0 || at < f.Until)
}

// NewPlan checks the options, and runs nothing.
func NewPlan(o Options) (*Plan, error) {
	p := &Plan{Options: o}
	for _, check := range []func() error{p.findDirectory, p.findCommand, p.compileMetrics, p.makeSteps} {
		if err := check(); err != nil {
			return nil, err
		}
	}
	switch {
	case p.Repeat < 1 || p.Repeat > maxRuns/len(p.steps):
		return nil, fmt.Errorf("--repeat is %d: give a number from 1 up, for at most %d runs in all", p.Repeat, maxRuns)
	case p.Timeout < 0:
		return nil, fmt.Errorf("--timeout is %v: give a time such as 5m", p.Timeout)
	}
	return p, nil
}

func (p *Plan) findDirectory() error {
	dir, err := filepath.Abs(p.Directory)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return fmt.Errorf("cannot use the directory %s (%w): give the one that holds the program's data", p.Directory, errors.Unwrap(err))
	}
	if info, err := os.Stat(dir); err != nil || !info.IsDir() {
		return fmt.Errorf("%s is not a directory: give the one that holds it, and pick the file with --path", p.Directory)
	}
	// The helper would wait for its own mount while it starts the shell.
	for _, needed := range []string{shell, "/proc/self", "/dev/fuse"} {
		if path, err := filepath.EvalSymlinks(needed); err == nil && isWithin(path, dir) {
			return fmt.Errorf("%s holds %s, which the drill itself needs: give the directory of the program's data", p.Directory, needed)
		}
	}
	p.Directory = dir
	return nil
}

func isWithin(path, dir string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}

func (p *Plan) findCommand() error {
	if _, err := exec.LookPath(p.Command[0]); err != nil && !errors.Is(err, exec.ErrDot) {
		return fmt.Errorf("cannot run %q (%w): give a program and its arguments, or sh -c 'SCRIPT'", p.Command[0], errors.Unwrap(err))
	}
	return nil
}

func (p *Plan) compileMetrics() error {
	for i, text := range p.Metrics {
		if _, err := regexp.Compile(text); err != nil {
			return fmt.Errorf("--metric: %w", err)
		}
		m := metric{name: "metric", pattern: regexp.MustCompile("(?m)" + text)}
		switch names := m.pattern.SubexpNames(); {
		case len(names) < 2:
			return fmt.Errorf("--metric %q has no group: put the number in parentheses, as in 'tps = ([0-9.]+)'", text)
		case names[1] != "":
			m.name = names[1]
		case i > 0:
			m.name = fmt.Sprint("metric", i+1)
		}
		if slices.ContainsFunc(p.metrics, func(other metric) bool { return other.name == m.name }) {
			return fmt.Errorf("two metrics are named %s: give each group its own name", m.name)
		}
		p.metrics = append(p.metrics, m)
	}
	return nil
}

func (p *Plan) makeSteps() error {
	if p.Sweep == "" {
		return p.addStep(nil)
	}
	key, list, _ := strings.Cut(p.Sweep, "=")
	p.key = strings.ToLower(strings.TrimSpace(key))
	switch keys := append(model.SettingKeys(), "after", "for"); {
	case !slices.Contains(keys, p.key):
		return fmt.Errorf("--sweep cannot vary %q: choose one of %s", key, strings.Join(keys, ", "))
	case slices.ContainsFunc(p.Settings, func(s model.Setting) bool { return s.Key == p.key }):
		return fmt.Errorf("--sweep varies %s, which --%[1]s also sets: give one of the two", p.key)
	case strings.TrimSpace(list) == "":
		return fmt.Errorf("--sweep has no values for %s: write it like delay=0,1ms,10ms", p.key)
	}
	for _, value := range splitValues(list) {
		if value == "" {
			return fmt.Errorf("--sweep %s has an empty value: remove the extra comma", p.Sweep)
		}
		if err := p.addStep(&model.Setting{Key: p.key, Value: value}); err != nil {
			return err
		}
	}
	return nil
}

// sweepValue matches up to a comma, unless that is between the braces of a glob.
var sweepValue = regexp.MustCompile(`((?:\{[^}]*\}|[^,])*),`)

func splitValues(list string) (values []string) {
	for _, match := range sweepValue.FindAllStringSubmatch(list+",", -1) {
		values = append(values, strings.TrimSpace(match[1]))
	}
	return values
}

// addStep adds the fault that the settings give with one more, which may be nil.
func (p *Plan) addStep(swept *model.Setting) error {
	settings := p.Settings
	if swept != nil {
		settings = append(slices.Clip(settings), *swept)
	}
	fault, err := p.parseFault(settings)
	if err != nil {
		return err
	}
	s := step{label: "none"}
	// The report's heading has all the settings, so a step is named by its first effect.
	for _, setting := range slices.Backward(settings) {
		if slices.Contains([]string{"slow", "delay", "jitter", "bandwidth", "errors", "errno", "stall"}, setting.Key) {
			s.label = setting.Key + "=" + setting.Value
		}
	}
	if !fault.Rule.Harmless() {
		s.faults = append(s.faults, fault)
	}
	if p.Schedule != nil {
		for _, f := range p.Schedule.Faults {
			s.faults = append(s.faults, timedFault{f.From, f.Until, f.Rule})
		}
		s.label = "scenario"
	}
	if swept != nil {
		s.label, s.value = swept.Key+"="+swept.Value, swept.Value
	}
	if r := fault.Rule; r.Stall && r.Period == 0 && fault.Until == 0 && p.Timeout == 0 {
		return errors.New("a stall with no end would hang the drill: give --for, --flap or --timeout")
	}
	p.steps = append(p.steps, s)
	return nil
}

func (p *Plan) parseFault(settings []model.Setting) (f timedFault, err error) {
	var ruleSettings []model.Setting
	length := time.Duration(-1)
	for _, s := range settings {
		switch target := map[string]*time.Duration{"after": &f.From, "for": &length}[s.Key]; {
		case target != nil:
			if *target, err = time.ParseDuration(s.Value); err != nil || *target < 0 {
				return f, fmt.Errorf("%s is %q: write it like 5s", s.Key, s.Value)
			}
		case s.Key == "path" && strings.HasPrefix(s.Value, p.Directory+"/"):
			ruleSettings = append(ruleSettings, model.Setting{Key: s.Key, Value: strings.TrimPrefix(s.Value, p.Directory)})
		default:
			ruleSettings = append(ruleSettings, s)
		}
	}
	if f.Rule, err = model.ParseRule(ruleSettings); f.Rule.Slow == 1 {
		f.Rule.Slow = 0
	}
	if length == 0 || f.Rule.Spared == 1 { // Like delay=0, these make a step with no fault.
		f.Rule = model.Rule{}
	} else if length > 0 {
		f.Until = f.From + length
	}
	return f, err
}

// sample returns the step of a run's timeline.
func (p *Plan) sample() time.Duration {
	if p.Schedule != nil {
		return p.Schedule.Sample
	}
	return defaultSample
}
