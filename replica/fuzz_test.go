package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"path"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/extent"
	"graft/replica/internal/index"
	"graft/replica/internal/localpb"
	"graft/replica/internal/pagelog"
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

var sampleRuns = extent.Runs{
	{First: 0, Count: 2, At: record.Position{File: 1, Offset: uint32(record.HeaderSize)}},
	{First: 300, Count: 1, At: record.Position{File: pagelog.CacheFileBase + 1}},
}

func sampleChanges() (all [][]byte) {
	id := graft.NewCommitID()
	to := encodeSnapshot(graft.Snapshot{Volume: graft.NewVolumeID(), LSN: 1, Commit: id, Length: 1 << 21})
	set := pageset.Encode(pageset.Range(0, 400))
	commit := &localpb.Commit{Runs: sampleRuns.AppendTo(nil), Holes: set, Length: 1 << 21, Note: []byte("note")}
	for _, change := range []*localpb.Change{
		{Kind: &localpb.Change_Commit{Commit: commit}},
		{Kind: &localpb.Change_Attempt{Attempt: &localpb.Attempt{Id: id[:], Lsn: 1, Since: set}}},
		{Kind: &localpb.Change_Pushed{Pushed: to}},
		{Kind: &localpb.Change_Prepare{Prepare: commit}},
		{Kind: &localpb.Change_Decision{Decision: true}},
		{Kind: &localpb.Change_Pull{Pull: &localpb.Pull{To: to, Changed: set, Data: set, Runs: commit.Runs, Discard: true}}},
		{Kind: &localpb.Change_Forked{Forked: &localpb.Forked{Base: to, Name: "fork", Lsn: 2, Since: set}}},
	} {
		b, _ := proto.Marshal(change)
		all = append(all, b)
	}
	return all
}

// logOf returns a log file with two pages and the changes, and valid checksums.
func logOf(changes ...[]byte) []byte {
	records := []record.Record{record.NewHeader(0)}
	for page := range 2 {
		records = append(records, record.Record{Kind: record.Page, Page: pageset.Index(page), Payload: versionedPages(page, 1, 1)})
	}
	for _, change := range changes {
		records = append(records, record.Record{Kind: record.Change, Payload: change})
	}
	var log []byte
	for _, r := range records {
		log = record.Salt(0).Append(log, record.Position{File: 1, Offset: uint32(len(log))}, r)
	}
	end := record.Position{File: 1, Offset: uint32(len(log))}
	return record.Salt(0).Append(log, end, record.NewSeal(end))
}

// replay replays a log into an empty volume. The log must either be refused as
// damaged or too new, or give a state that can be stored and loaded again.
func replay(t *testing.T, log []byte) {
	disk := simdisk.New()
	s := newStore(Options{FS: disk, Dir: "/"})
	s.index = &index.DB{} // an empty page table never reads it
	v := newVolume(s, 1, storedVolume{state: durableState{present: roaring.New(), dirty: roaring.New()}})
	defer v.cancel()
	name := path.Join(v.Dir(), pagelog.FileName(1))
	must(t, disk.MkdirAll(v.Dir(), 0))
	_, err := disk.Create(name, vfs.WriteCategoryUnspecified)
	must(t, errors.Join(err, disk.Damage(name, log)))

	l := v.local
	if err := l.replayLocked(record.Position{}); err != nil {
		if !errors.Is(err, graft.ErrDamaged) && !errors.Is(err, graft.ErrUnsupported) {
			t.Fatal(err)
		}
		return
	}
	var d decoder
	if loaded := d.state(l.encode()); d.err != nil || !loaded.present.Equals(l.present) || loaded.base != l.base {
		t.Fatalf("the state does not survive a flush of the index: %v", d.err)
	}
	for _, file := range l.table.Files() {
		if usage := l.table.Usage(file); usage.Live < 0 || usage.Pinned < 0 {
			t.Fatalf("%s has the usage %+v", pagelog.FileName(file), usage)
		}
	}
}

// FuzzChanges gives arbitrary change records valid checksums, so that they are applied.
func FuzzChanges(f *testing.F) {
	samples := sampleChanges()
	for i := range len(samples) - 2 {
		f.Add(samples[i], samples[i+1], samples[i+2])
	}
	f.Fuzz(func(t *testing.T, a, b, c []byte) { replay(t, logOf(a, b, c)) })
}

// FuzzReplay damages a valid log, and cuts it short. Each three bytes of edits
// are an offset and the bits to flip there.
//
// The input is a few edits and not a whole log, to keep it short. The fuzzer
// minimizes each input that reaches new code, by removing every range of its bytes
// in turn. With a whole log, that would stall it for a minute each time.
func FuzzReplay(f *testing.F) {
	const maxEdits = 6
	samples := sampleChanges()
	logs := [][]byte{logOf(samples...), logOf(samples[:3]...)}
	for i, log := range logs {
		f.Add(uint8(i), []byte{}, uint16(len(log)))
		f.Add(uint8(i), []byte{100, 0, 1}, uint16(len(log)))
	}
	f.Add(uint8(0), []byte{}, uint16(record.HeaderSize+100))
	f.Fuzz(func(t *testing.T, which uint8, edits []byte, length uint16) {
		log := bytes.Clone(logs[int(which)%len(logs)])
		for edits = edits[:min(len(edits), 3*maxEdits)]; len(edits) >= 3; edits = edits[3:] {
			log[int(binary.LittleEndian.Uint16(edits))%len(log)] ^= edits[2]
		}
		replay(t, log[:min(int(length), len(log))])
	})
}
