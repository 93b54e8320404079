package fuse

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

// A field that a restart forgot would go unnoticed until it lost someone's lock.
func TestEachFieldIsSavedOrKnownNotToNeedIt(t *testing.T) {
	for kind, considered := range map[reflect.Type]string{
		reflect.TypeFor[node]():       "source id identity generation kind children opens retries lookups names anchor age listed lostOpen displaced kernelFile",
		reflect.TypeFor[kernelFile](): "locks hasPages mappedOnSource dropping pagesOf kernelMu told end opened",
		reflect.TypeFor[openedFile](): "handles watcher wanted unwanted backing shields",
		reflect.TypeFor[endDoubt]():   "earlier moved unseen appending changed",
		reflect.TypeFor[handle]():     "node contents file listing writes readWrite thread cached passes writesTo unflushed failed opener user release",
		reflect.TypeFor[lockTable]():  "mu holders freed hasRanges holding holdsIndex database hasIndex",
		reflect.TypeFor[holder]():     "file through user writeLocked release",
	} {
		for field := range kind.Fields() {
			if !slices.Contains(strings.Fields(considered), field.Name) {
				t.Errorf("%s.%s is new: if it must outlast a restart, add it to save.go and restore.go; then list it here", kind.Name(), field.Name)
			}
		}
	}
}
