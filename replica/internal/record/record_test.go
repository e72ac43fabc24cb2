package record

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"

	"graft"
)

const salt Salt = 0x01020304

var (
	here    = Position{File: 7, Offset: 28}
	samples = []Record{
		NewHeader(99), NewSeal(here),
		{Kind: Change, Payload: []byte("change")},
		{Kind: Page, Page: 5, Payload: bytes.Repeat([]byte{9}, graft.PageSize)},
	}
)

func TestRecordPassesOnlyWhereAndAsItWasWritten(t *testing.T) {
	for _, r := range samples {
		b := salt.Append(nil, here, r)
		if got, ok := salt.Parse(b, here); !ok || got.Kind != r.Kind || got.Page != r.Page || !bytes.Equal(got.Payload, r.Payload) {
			t.Errorf("a record of kind %d does not read back", r.Kind)
		}
		refuses := func(what string, salt Salt, b []byte, at Position) {
			if _, ok := salt.Parse(b, at); ok {
				t.Errorf("a record of kind %d passes %s", r.Kind, what)
			}
		}
		refuses("in another volume", salt+1, b, here)
		refuses("in another file", salt, b, Position{here.File + 1, here.Offset})
		refuses("at another offset", salt, b, here.Plus(PageSize))
		for i := range b {
			refuses("cut short", salt, b[:i], here)
			b[i] ^= 1 << (i % 8)
			refuses("with a flipped bit", salt, b, here)
			b[i] ^= 1 << (i % 8)
		}
	}
}

// If it were skipped, replay would lose a commit without an error.
func TestDamagedChangeIsNeverSkipped(t *testing.T) {
	for _, size := range []int{sealLen, graft.PageSize} {
		b := salt.Append(nil, here, Record{Kind: Change, Payload: make([]byte, size)})
		b = salt.Append(b, here.Plus(len(b)), NewSeal(here))
		for bit := range 8 * Overhead {
			damaged := slices.Clone(b)
			damaged[bit/8] ^= 1 << (bit % 8)
			if _, ok := salt.Skip(damaged, here); ok {
				t.Errorf("a change of %d bytes is skipped with bit %d flipped", size, bit)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, r := range samples {
		f.Add(salt.Append(nil, Position{File: 1}, r))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		at := Position{File: 1}
		if r, ok := salt.Parse(b, at); ok {
			r.PreviousEnd() // must not panic
			if !bytes.HasPrefix(b, salt.Append(nil, at, r)) {
				t.Fatal("the record encodes to other bytes")
			}
		}
		if size, ok := salt.Skip(b, at); ok && size >= len(b) {
			t.Fatal("skipped past the end")
		}
		if seals := slices.Collect(salt.Seals(1, b)); len(seals) > len(b)/Overhead {
			t.Fatal("more seals than fit")
		}
	})
}

// These bytes are on people's disks.
func TestFormatDoesNotChange(t *testing.T) {
	var file []byte
	for _, r := range samples {
		file = salt.Append(file, Position{File: 7, Offset: uint32(len(file))}, r)
	}
	const want = "850d56c7010000001000000047524146544c4f470100000063000000" +
		"1e3ee2940800000008000000070000001c000000" +
		"b1c53cee04000000060000006368616e6765" +
		"f5455ec30200000005000000"
	if got := hex.EncodeToString(file[:len(file)-graft.PageSize]); got != want {
		t.Errorf("got %s", got)
	}
}
