package extent

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"testing"

	"graft"
	"graft/replica/internal/record"
)

var sample = Runs{{0, 2, record.Position{File: 1, Offset: 28}}, {300, 1, record.Position{File: 1<<31 + 1}}}

// These bytes are on people's disks.
func TestEncodingDoesNotChange(t *testing.T) {
	const want = "0000000002000000010000001c000000" + "2c010000010000000100008000000000"
	if got := hex.EncodeToString(sample.AppendTo(nil)); got != want {
		t.Errorf("got %s", got)
	}
}

func TestDecodeRefusesInvalidRuns(t *testing.T) {
	for name, b := range map[string][]byte{
		"cut short":      sample.AppendTo(nil)[:20],
		"empty":          Runs{{First: 1}}.AppendTo(nil),
		"overlapping":    Runs{{First: 0, Count: 2}, {First: 1, Count: 1}}.AppendTo(nil),
		"across a chunk": Runs{{First: ChunkPages - 1, Count: 2}}.AppendTo(nil),
	} {
		if _, err := Decode(b); !errors.Is(err, graft.ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestExtendMergesOnlyWithinAChunk(t *testing.T) {
	var runs Runs
	for i := range 4 {
		runs = runs.Extend(Run{uint32(ChunkPages - 2 + i), 1, record.Position{File: 1}.Plus(i * record.PageSize)})
	}
	if len(runs) != 2 || runs[0].Count != 2 || runs[1].First != ChunkPages {
		t.Errorf("got %v", runs)
	}
}

func TestPutAndCutAgreeWithAMap(t *testing.T) {
	const pages = 40
	rng := rand.New(rand.NewPCG(1, 2))
	var runs Runs
	model := map[uint32]record.Position{}
	dropped := func(r Run) {
		for i := range r.Count {
			if model[r.First+i] != r.At.Plus(int(i)*record.PageSize) {
				t.Fatalf("%v was dropped, but was not there", r)
			}
			delete(model, r.First+i)
		}
	}
	for step := range 1000 {
		r := Run{rng.Uint32N(pages), 1 + rng.Uint32N(8), record.Position{File: record.FileID(1 + step)}}
		if step%3 == 0 {
			runs = runs.Cut(r.Start(), r.End(), dropped)
		} else {
			runs = runs.Put(r, dropped)
			for i := range r.Count {
				model[r.First+i] = r.At.Plus(int(i) * record.PageSize)
			}
		}
		for page := range uint32(pages + 8) {
			if got, _ := runs.Find(page); got.At != model[page] {
				t.Fatalf("step %d: page %d is at %v, want %v", step, page, got.At, model[page])
			}
		}
	}
}

func FuzzRuns(f *testing.F) {
	f.Add(sample.AppendTo(nil), uint32(1), uint32(300))
	f.Fuzz(func(t *testing.T, b []byte, first, count uint32) {
		runs, err := Decode(b)
		if err != nil {
			if !errors.Is(err, graft.ErrDamaged) {
				t.Fatal(err)
			}
			return
		}
		if !bytes.Equal(runs.AppendTo(nil), b) {
			t.Fatal("the runs encode to other bytes")
		}
		runs = runs.Cut(uint64(first), uint64(first)+uint64(count)+1, func(Run) {})
		if _, found := runs.Find(first); found {
			t.Fatal("a page that was cut is found")
		}
		if _, err := Decode(runs.AppendTo(nil)); err != nil {
			t.Fatal(err)
		}
	})
}
