// Package lease lets several nodes read and write one disk. The node that has the
// disk is its [Home], and orders its writes. The others reach it through an
// [Attachment], and may use their cached pages while they hold a lease.
// docs/peers.md has the guarantees.
package lease

import (
	"log/slog"
	"sync"

	"github.com/ballastcache/ballast/internal/cluster/member"
	"github.com/ballastcache/ballast/internal/cluster/transfer"
)

// Service is one node's homes and attachments. It answers lessees' calls.
type Service struct {
	roster   *member.Roster
	exchange *transfer.Exchange
	pageSize int
	log      *slog.Logger
	homes    sync.Map // of *Home that are offered, by name
}

// NewService returns a service without any disk.
func NewService(roster *member.Roster, exchange *transfer.Exchange, pageSize int, log *slog.Logger) *Service {
	return &Service{roster: roster, exchange: exchange, pageSize: pageSize, log: log}
}
