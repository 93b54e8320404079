package volume

import (
	"time"

	"github.com/ballastcache/ballast/internal/shadow"
)

// maxBuffered is the longest that a write takes if it stays in memory, for each 64 KiB.
const maxBuffered = 50 * time.Microsecond

// SetLedger has a disk's reads and writes recorded. Call it before the disk is served.
func (v *Volume) SetLedger(ledger *shadow.Ledger) { v.ledger = ledger }

// noteRead returns true. What other nodes read and write is in their own ledgers.
func (v *Volume) noteRead(off int64, length int, waited time.Duration) bool {
	if v.way != throughHome {
		v.noteTrip()
		v.ledger.Read(0, off, length, waited)
	}
	return true
}

func (v *Volume) noteWrite(off int64, length int, took time.Duration) {
	if v.way != throughHome {
		v.noteTrip()
		v.ledger.Write(0, off, length, took, took > maxBuffered*time.Duration(1+length>>16))
	}
}

// noteTrip counts a request over NBD. The mount times its own.
func (v *Volume) noteTrip() {
	if v.way == direct {
		v.ledger.SocketTrip()
	}
}
