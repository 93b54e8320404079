package bpf

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// The programs of probe.c, named after their tracepoints.
var (
	requestPrograms = []string{"rq_complete", "rq_requeue", issueProgram}
	bioPrograms     = []string{"bio_complete", "bio_queue"}
)

const issueProgram = "rq_issue"

// matchPrototypes keeps the variant of each program whose arguments match its
// tracepoint's. The kernel's version does not tell: the queue argument was
// removed in 5.11, but from some tracepoints also in 5.10.137.
func matchPrototypes(spec *ebpf.CollectionSpec, kernel *btf.Spec) error {
	for _, name := range []string{"rq_issue", "rq_requeue", "bio_queue"} {
		var tracepoint *btf.Typedef
		if err := kernel.TypeByName("btf_trace_block_"+name, &tracepoint); err != nil {
			return fmt.Errorf("tracepoint block_%s: %w", name, err)
		}
		var prototype *btf.FuncProto
		if pointer, ok := btf.As[*btf.Pointer](tracepoint); ok {
			prototype, _ = btf.As[*btf.FuncProto](pointer.Target)
		}
		// The first parameter is the tracer's own data.
		switch {
		case prototype != nil && len(prototype.Params) == 2:
		case prototype != nil && len(prototype.Params) == 3:
			spec.Programs[name] = spec.Programs[name+"_after_queue"]
		default:
			return fmt.Errorf("tracepoint block_%s has an unknown prototype", name)
		}
		delete(spec.Programs, name+"_after_queue")
	}
	return nil
}
