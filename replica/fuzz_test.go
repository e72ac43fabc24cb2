package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"graft"
	"graft/internal/pageset"
	"graft/replica/internal/localpb"
	"graft/replica/internal/record"
	"graft/replica/internal/simdisk"
)

var sampleRuns = runs{{0, 2, record.Position{File: 1, Offset: uint32(record.HeaderSize)}}, {300, 1, record.Position{File: cacheFiles + 1}}}

func FuzzRuns(f *testing.F) {
	f.Add(sampleRuns.appendTo(nil), uint32(1), uint32(300))
	f.Fuzz(func(t *testing.T, b []byte, first, count uint32) {
		rs, err := decodeRuns(b)
		if err != nil {
			wantError(t, err, graft.ErrDamaged)
			return
		}
		if !bytes.Equal(rs.appendTo(nil), b) {
			t.Fatal("the runs encode to other bytes")
		}
		end := uint64(first) + uint64(count) + 1
		rs = rs.cut(uint64(first), end, func(run) {})
		if _, found := rs.find(first); found {
			t.Fatal("a page that was cut is found")
		}
		_, err = decodeRuns(rs.appendTo(nil))
		must(t, err)
	})
}

func sampleChanges() (all [][]byte) {
	id := graft.NewCommitID()
	to := encodeSnapshot(graft.Snapshot{Volume: graft.NewVolumeID(), LSN: 1, Commit: id, Length: 1 << 21})
	set := pageset.Encode(pageset.Range(0, 400))
	commit := &localpb.Commit{Runs: sampleRuns.appendTo(nil), Holes: set, Length: 1 << 21, Note: []byte("note")}
	for _, change := range []*localpb.Change{
		{Kind: &localpb.Change_Commit{Commit: commit}},
		{Kind: &localpb.Change_Attempt{Attempt: &localpb.Attempt{Id: id[:], Lsn: 1, Since: set}}},
		{Kind: &localpb.Change_Pushed{Pushed: to}},
		{Kind: &localpb.Change_Prepare{Prepare: commit}},
		{Kind: &localpb.Change_Verdict{Verdict: true}},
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
		records = append(records, record.Record{Kind: record.Page, Page: pageset.Index(page), Payload: stamped(page, 1, 1)})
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

// replay runs a log into an empty volume. It must be refused as damaged or too
// new, or give a state that can be stored and loaded.
func replay(t *testing.T, log []byte) {
	disk := simdisk.New()
	s := &Store{fs: disk, dir: "/", fileSize: defaultFileSize, logger: slog.New(slog.DiscardHandler), index: &index{}}
	v := newVolume(s, 1)
	defer v.cancel()
	f := v.files.get(1)
	f.size = int64(len(log))
	must(t, disk.MkdirAll(v.Dir(), 0))
	_, err := disk.Create(f.path, vfs.WriteCategoryUnspecified)
	must(t, errors.Join(err, disk.Damage(f.path, log)))

	if err := v.replayLocked(); err != nil {
		if !isAny(err, graft.ErrDamaged, graft.ErrUnsupported) {
			t.Fatal(err)
		}
		return
	}
	var d decoder
	if loaded := d.state(v.encode()); d.err != nil || !loaded.present.Equals(v.present) || loaded.base != v.base {
		t.Fatalf("the state does not survive a checkpoint: %v", d.err)
	}
	for _, f := range v.files.byID {
		if f.live < 0 || f.held < 0 {
			t.Fatalf("%s has %d live and %d held pages", f.path, f.live, f.held)
		}
	}
}

// FuzzChanges gets past the checksums, which FuzzReplay does not.
func FuzzChanges(f *testing.F) {
	samples := sampleChanges()
	for i := range len(samples) - 2 {
		f.Add(samples[i], samples[i+1], samples[i+2])
	}
	f.Fuzz(func(t *testing.T, a, b, c []byte) { replay(t, logOf(a, b, c)) })
}

// FuzzReplay damages a sound log, and cuts it short. Each three bytes of edits
// are an offset and the bits to flip there.
//
// Few bytes of the input may matter. The fuzzer tries to shorten each input that
// reaches new code, by removing every range of its bytes in turn. With a whole
// log, whose checksums allow no removal, that stops it for a minute each time.
func FuzzReplay(f *testing.F) {
	const mostEdits = 6
	samples := sampleChanges()
	logs := [][]byte{logOf(samples...), logOf(samples[:3]...)}
	for i, log := range logs {
		f.Add(uint8(i), []byte{}, uint16(len(log)))
		f.Add(uint8(i), []byte{100, 0, 1}, uint16(len(log)))
	}
	f.Add(uint8(0), []byte{}, uint16(record.HeaderSize+100))
	f.Fuzz(func(t *testing.T, which uint8, edits []byte, length uint16) {
		log := bytes.Clone(logs[int(which)%len(logs)])
		for edits = edits[:min(len(edits), 3*mostEdits)]; len(edits) >= 3; edits = edits[3:] {
			log[int(binary.LittleEndian.Uint16(edits))%len(log)] ^= edits[2]
		}
		replay(t, log[:min(int(length), len(log))])
	})
}
