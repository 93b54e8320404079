package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/ballastcache/ballast/internal/storage/bpfload"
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
	return specOf(t, types)
}

func specOf(t *testing.T, types []btf.Type) *btf.Spec {
	t.Helper()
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
		if err == nil || !errors.Is(bpfload.Explain(err), errors.ErrUnsupported) || !strings.Contains(err.Error(), "block_rq_issue") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// Every other test runs the path that suits this machine's kernel, and
// 'make test-vm' can boot one that has the old fields.
func TestTheDiskIsFoundInOldAndNewLayouts(t *testing.T) {
	const marked = 4000 // the offset of the field that leads to the disk
	for _, c := range []struct {
		version, program, present, absent string
		hasOldField                       int
	}{
		{"5.10", "rq_complete", "rq_disk", "disk", 1},
		{"5.17", "rq_complete", "disk", "rq_disk", 0},
		{"5.10", "bio_complete", "bi_disk", "bi_bdev", 1},
		{"5.12", "bio_complete", "bi_bdev", "bi_disk", 0},
	} {
		spec, err := loadProbe()
		must(t, err)
		var types []btf.Type
		for _, name := range []string{"request", "request_queue", "bio", "block_device", "gendisk"} {
			var layout *btf.Struct
			must(t, spec.Types.TypeByName(name, &layout))
			layout = btf.Copy(layout).(*btf.Struct)
			layout.Size = marked + 8
			layout.Members = slices.DeleteFunc(layout.Members, func(m btf.Member) bool { return m.Name == c.absent })
			for i := range layout.Members {
				member := &layout.Members[i]
				if member.Name == c.present {
					member.Offset = marked * 8
				}
				// Otherwise the structs that it points to would be included unchanged.
				if _, ok := member.Type.(*btf.Pointer); ok {
					member.Type = &btf.Pointer{Target: &btf.Void{}}
				}
			}
			types = append(types, layout)
		}
		var relocations []*btf.CORERelocation
		for _, instruction := range spec.Programs[c.program].Instructions {
			if relocation := btf.CORERelocationMetadata(&instruction); relocation != nil {
				relocations = append(relocations, relocation)
			}
		}
		fixups, err := btf.CORERelocate(relocations, []*btf.Spec{specOf(t, types)}, binary.LittleEndian, spec.Types.TypeID)
		must(t, err)
		var applied string
		for _, fixup := range fixups {
			applied += fixup.String() + " "
		}
		if !strings.Contains(applied, fmt.Sprintf("field_exists=1->%d ", c.hasOldField)) || !strings.Contains(applied, fmt.Sprintf("->%d ", marked)) {
			t.Errorf("%s on %s does not choose %s: %s", c.program, c.version, c.present, applied)
		}
	}
}
