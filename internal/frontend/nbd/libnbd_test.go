package nbd

import (
	"testing"

	"github.com/ballastcache/ballast/internal/test/testenv"
)

func TestLibnbdGetsTheSpecificationsAnswers(t *testing.T) {
	s := serve(t, new(Server), map[string]*memory{
		"disk": {data: make([]byte, 40*mib)},
		"ro":   {data: make([]byte, 1), readOnly: true},
	})
	testenv.Libnbd(t, string(testenv.ReadFile(t, "testdata/libnbd.py")), s.socket)
}
