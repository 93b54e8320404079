package bpf

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"
)

// kernelWith describes a kernel whose tracepoints take so many arguments.
func kernelWith(t *testing.T, arguments map[string]int) *btf.Spec {
	t.Helper()
	var types []btf.Type
	for name, count := range arguments {
		prototype := &btf.FuncProto{Return: &btf.Void{}}
		for range 1 + count {
			prototype.Params = append(prototype.Params, btf.FuncParam{Type: &btf.Pointer{Target: &btf.Void{}}})
		}
		types = append(types, &btf.Typedef{Name: "btf_trace_block_" + name, Type: &btf.Pointer{Target: prototype}})
	}
	builder, err := btf.NewBuilder(types, nil)
	must(t, err)
	raw, err := builder.Marshal(nil, nil)
	must(t, err)
	spec, err := btf.LoadSpecFromReader(bytes.NewReader(raw))
	must(t, err)
	return spec
}

func TestEachProgramFollowsItsOwnPrototype(t *testing.T) {
	for version, arguments := range map[string]map[string]int{
		"5.10.0":   {"rq_issue": 2, "rq_requeue": 2, "bio_queue": 2},
		"5.10.137": {"rq_issue": 1, "rq_requeue": 1, "bio_queue": 2},
		"5.11":     {"rq_issue": 1, "rq_requeue": 1, "bio_queue": 1},
	} {
		spec, err := loadProbe()
		must(t, err)
		must(t, matchPrototypes(spec, kernelWith(t, arguments)))
		if len(spec.Programs) != len(requestPrograms)+len(bioPrograms) {
			t.Errorf("%s: %d programs are left", version, len(spec.Programs))
		}
		for name, count := range arguments {
			if chosen := spec.Programs[name].Name; strings.HasSuffix(chosen, "_after_queue") != (count == 2) {
				t.Errorf("%s: chose %s for a tracepoint of %d arguments", version, chosen, count)
			}
		}
	}
}

func TestUnknownKernelsAreRefused(t *testing.T) {
	for name, arguments := range map[string]map[string]int{
		"new prototype": {"rq_issue": 3, "rq_requeue": 1, "bio_queue": 1},
		"no tracepoint": {"rq_requeue": 1, "bio_queue": 1},
	} {
		spec, err := loadProbe()
		must(t, err)
		err = matchPrototypes(spec, kernelWith(t, arguments))
		if err == nil || !errors.Is(explain(err), errors.ErrUnsupported) || !strings.Contains(err.Error(), "block_rq_issue") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
