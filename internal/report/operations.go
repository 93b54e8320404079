package report

import (
	"time"

	"github.com/ballastcache/ballast/internal/storage/model"
	"github.com/ballastcache/ballast/internal/storage/traffic"
)

// OperationColumns heads the cells that [Table.AddOperations] fills.
var OperationColumns = []string{"operation", "count", "errors", "p50", "p99", "max"}

// AddOperations adds a row for each operation, after some leading cells.
func (t *Table) AddOperations(operations map[string]traffic.Summary, leading ...any) {
	for op := range model.NumOps {
		if s, ok := operations[op.String()]; ok {
			row := append([]any{}, leading...)
			t.Add(append(row, op.String(), s.Count, s.Errors, time.Duration(s.P50US*1e3), time.Duration(s.P99US*1e3), time.Duration(s.MaxUS*1e3))...)
		}
	}
}
