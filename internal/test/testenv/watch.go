package testenv

import (
	"encoding/json"
	"strings"
	"testing"
)

// Watch starts `ballast watch --json` and returns once it is measuring. Calling
// finish stops it, and decodes its report.
func Watch(tb testing.TB, args ...string) (finish func(report any)) {
	tb.Helper()
	return Start(tb, Ballast(tb), append([]string{"watch", "--json"}, args...)...).Measuring()
}

// Measuring waits until `ballast watch` or `ballast record`, run with --json,
// has begun. Calling finish stops it, and decodes its document.
func (p *Process) Measuring() (finish func(document any)) {
	p.tb.Helper()
	p.Await("the measurement to begin", func() bool { return strings.Contains(p.Output(), "Ctrl-C stops") })
	return func(document any) {
		p.tb.Helper()
		if err := p.Stop(); err != nil {
			p.tb.Fatalf("%s: %v", p.cmd, err)
		}
		_, text, _ := strings.Cut(p.Output(), "\n{")
		if err := json.NewDecoder(strings.NewReader("{" + text)).Decode(document); err != nil {
			p.tb.Fatalf("%s printed no document: %v", p.cmd, err)
		}
	}
}
