package tier

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ballastcache/ballast/internal/cluster/transfer"
	"github.com/ballastcache/ballast/internal/test/testenv"
)

// The fixture holds an exclusive disk, and two files of a directory. One of them is marked.
const (
	fixtureDisk, fixtureDiskSize      = "nbd://archive/disk", 3 * minBlockSize
	fixtureDirectory, fixtureFileSize = "/srv/archive", 2*minBlockSize + 1000
)

// fixtureBytes differ in each sector, and compress well.
func fixtureBytes(name string, length int) (data []byte) {
	for len(data) < length {
		data = fmt.Appendf(data, "%*s %d\n", sector-8, name, 100000+len(data)/sector)
	}
	return data[:length]
}

func fixtureName(path string, inode uint64) (name Name) {
	name.High, name.Low = transfer.NameFile(path, inode, fixtureFileSize, 1e18+1, 1e18+2)
	return name
}

// loadFixture returns one of the tier's files.
func loadFixture(t *testing.T, name string) []byte {
	in, err := gzip.NewReader(bytes.NewReader(testenv.ReadFile(t, testenv.Fixture(t, "v1/"+name+".gz"))))
	must(t, err)
	data, err := io.ReadAll(in)
	must(t, err)
	return append(data, make([]byte, MinSize-len(data))...)
}

// openFixture starts a tier on an index, and returns which objects it serves whole.
func openFixture(t *testing.T, index []byte) (r *rig, served string) {
	r = startRig(t, Config{Size: MinSize}, newMedium(loadFixture(t, dataName)), newMedium(index))
	disk := r.addExclusive(fixtureDisk, newSource(fixtureDiskSize, 1, slowRead))
	directory := r.AddDirectory("directory", fixtureDirectory, nil)
	for _, o := range []struct {
		label  string
		device *Device
		name   Name
		length int
	}{
		{"disk", disk.Device, Name{}, fixtureDiskSize},
		{"kept", directory, fixtureName("a/kept", 12), fixtureFileSize},
		{"marked", directory, fixtureName("a/marked", 13), fixtureFileSize},
	} {
		if got := make([]byte, o.length); o.device.Read(o.name, got, 0) {
			if served += " " + o.label; !bytes.Equal(got, fixtureBytes(o.label, o.length)) {
				t.Errorf("the bytes of %q are wrong", o.label)
			}
		}
	}
	return r, strings.TrimSpace(served)
}

func TestATierOfVersion1IsServed(t *testing.T) {
	index := loadFixture(t, indexName)
	r, served := openFixture(t, bytes.Clone(index))
	if s := r.Status(); served != "disk kept" || s.Used != 6*minBlockSize || s.DamagedBlocks != 0 || r.logged.has("WARN") {
		t.Errorf("it serves %q, with the status %+v", served, s)
	}
	var w wear // The tier's own has aged since.
	part := index[wearOffset:][:wearSize]
	if w.decode(part); !r.isIntact(part, wearOffset) || w.total(time.Unix(499485*3600, 0)) != 446976 {
		t.Errorf("the wear is %+v", w)
	}
	// With the marks cleared, the third object shows that only its mark kept it out.
	for offset := int64(markOffset); offset < sealOffset; offset += sectorSize {
		clear(index[offset:][:sectorSize])
		r.sign(index[offset:][:sectorSize], offset)
	}
	if _, served := openFixture(t, index); served != "disk kept marked" {
		t.Errorf("without marks it serves %q", served)
	}
}

func TestATierOfAnotherShapeStartsEmptyAndSaysWhy(t *testing.T) {
	for _, c := range []struct {
		version, block uint64
		want           string
	}{
		{2, minBlockSize, "it has format version 2, and this release reads version 1"},
		{1, 2 * minBlockSize, "it has blocks of 64"},
	} {
		index := loadFixture(t, indexName)
		copy(index, fmt.Sprintf("ballast-tier %d block=%d\n", c.version, c.block))
		signAll := func(offset, length, end int64) {
			for ; offset+length <= end; offset += length {
				body := index[offset:][:length-checksumSize]
				le.PutUint64(index[offset+length-checksumSize:], hash("", c.version, c.block, uint64(offset), xxhash.Sum64(body)))
			}
		}
		signAll(wearOffset, wearSize, markOffset)
		signAll(markOffset, sectorSize, sealOffset)
		signAll(sealOffset, sealSize, headerSize)
		signAll(headerSize, recordSize, recordOffset(segmentID(segmentsIn(MinSize))))

		r, served := openFixture(t, index)
		if served != "" || r.Status().Used != 0 || !r.logged.has(c.want) {
			t.Errorf("%+v: it serves %q, or has not logged why not", c, served)
		}
		// This run's writes revoke nothing of the other's, so none of that may be left.
		r.awaitSaved()
		r.stop()
		for id := range segmentID(segmentsIn(MinSize)) {
			if offset := recordOffset(id); !r.isIntact(r.index.durable[offset:][:recordSize], offset) {
				t.Errorf("%+v: record %d was not replaced", c, id)
			}
		}
	}
}
