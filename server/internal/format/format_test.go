package format

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/klauspost/compress/zstd"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format/pb"
)

var (
	volume  = graft.VolumeID{0x80, 1}
	segment = remote.SegmentID{0xa0, 1}
	commit  = graft.CommitID{0xe0, 1}
	entry   = Entry{Commit: remote.Commit{
		Snapshot: graft.Snapshot{Volume: volume, LSN: 7, Commit: commit, Length: 1 << 30}, Time: time.Unix(1, 2).UTC(),
	}}
	extents = []Extent{
		{Span{0, 8}, 7, FrameRef{SegmentRef{segment, 12}, 8, 100}, Data},
		{Span{8, 10}, 7, FrameRef{SegmentRef{segment, 12}, 108, 98}, Data},
		{Span{10, 300}, 7, FrameRef{}, Hole},
		{Span{302, 304}, 7, FrameRef{SegmentRef{segment, 12}, 108, 98}, Data},
	}
)

// This is the example in docs/remote-format.md.
func TestExtentStream(t *testing.T) {
	want := []byte{0x7a, 7, 0, 8, 100, 0x10, 3, 0x9c, 0x24, 0, 0x15, 2}
	if got := encodeExtents(extents).GetStream(); !bytes.Equal(got, want) {
		t.Fatalf("got % x, want % x", got, want)
	}
}

func TestExtentsRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var list []Extent
		var next uint64
		frame := extents[0].Frame
		for range rapid.IntRange(0, 30).Draw(t, "count") {
			e := Extent{LSN: graft.LSN(rapid.Uint64().Draw(t, "lsn")), Content: Content(rapid.IntRange(0, 2).Draw(t, "content"))}
			e.First = next + rapid.Uint64Range(0, 1<<26).Draw(t, "gap")
			e.End = e.First + rapid.Uint64Range(1, MaxFramePages).Draw(t, "pages")
			switch length := rapid.Uint32Range(minFrameSize, maxFrameSize).Draw(t, "length"); rapid.IntRange(0, 2).Draw(t, "place") {
			case 0:
				frame.Offset = frame.End()
				frame.Length = length
			case 1:
				frame = FrameRef{SegmentRef{remote.SegmentID{0xa0, byte(length % 3)}, 9}, 3 * length, length}
			}
			if e.Content == Data {
				e.Frame = frame
			}
			list = append(list, e)
			next = e.End
		}
		if got, err := decodeExtents(encodeExtents(list)); err != nil || !slices.Equal(got, list) {
			t.Fatalf("got %v, %v, want %v", got, err, list)
		}
	})
}

func TestNewerVersionIsNotDamage(t *testing.T) {
	b := NewStore().Bytes
	b[len(magic)]++
	if _, err := DecodeStore(b); !errors.Is(err, graft.ErrDamaged) {
		t.Errorf("a flipped version gave %v", err)
	}
	binary.BigEndian.PutUint32(b[len(b)-checksumSize:], checksum(StoreKey, b[:len(b)-checksumSize]))
	if _, err := DecodeStore(b); !errors.Is(err, graft.ErrUnsupported) {
		t.Errorf("a newer version gave %v", err)
	}
}

func TestReceiptsCannotBeRewritten(t *testing.T) {
	store := NewStore()
	other := graft.VolumeID{0x80, 2}
	signed := store.Sign(Receipt{segment, other, time.Unix(1, 0), extents})
	// The forged receipt is valid for another volume, except for its signature.
	forger := &Store{id: store.id, secret: make([]byte, secretSize)}
	forged := forger.Sign(Receipt{segment, volume, time.Unix(1, 0), extents})
	copy(forged.Receipt[len(forged.Receipt)-32:], signed.Receipt[len(signed.Receipt)-32:])
	if _, err := store.Accept(volume, forged); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("a forged receipt gave %v", err)
	}
	if got, err := store.Accept(other, signed); err != nil || !reflect.DeepEqual(got.Extents, extents) {
		t.Errorf("a true receipt gave %v, %v", got, err)
	}
}

// checkDecoder runs a decoder. Its error must be of a known kind, and the memory that it
// takes must be in proportion to its input.
func checkDecoder(t *testing.T, input []byte, decode func() error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := decode()
	runtime.ReadMemStats(&after)
	if took := after.TotalAlloc - before.TotalAlloc; took > 8<<20+400*uint64(len(input)) {
		t.Errorf("%d bytes took %d to decode", len(input), took)
	}
	kinds := []error{nil, graft.ErrDamaged, graft.ErrUnsupported, graft.ErrInvalid, graft.ErrDenied, ErrOtherStore}
	if !slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }) {
		t.Errorf("an error of no kind: %v", err)
	}
}

// fuzzObject fuzzes the decoder of a sample's kind: with the input as it is, and
// as the body of a valid envelope, which gets it past the checksum.
func fuzzObject[T any](f *testing.F, key string, sample []byte, decode func([]byte) (T, error)) {
	if _, err := decode(sample); err != nil {
		f.Fatal(err)
	}
	var envelope pb.Envelope
	if err := proto.Unmarshal(sample[headerSize:len(sample)-checksumSize], &envelope); err != nil {
		f.Fatal(err)
	}
	body := envelope.GetBody()
	f.Add(sample)
	for _, n := range []int{0, len(body) / 2, len(body)} {
		f.Add(body[:n])
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		sealed := append(bytes.Clone(sample[:headerSize]), marshal(&pb.Envelope{Body: input})...)
		for _, b := range [][]byte{input, binary.BigEndian.AppendUint32(sealed, checksum(key, sealed))} {
			checkDecoder(t, b, func() error { _, err := decode(b); return err })
		}
	})
}

func FuzzCommit(f *testing.F) {
	c := &Commit{Entry: entry, Extents: extents}
	fuzzObject(f, c.Key(), c.Encode(), func(b []byte) (*Commit, error) { return DecodeCommit(volume, 7, b) })
}

func FuzzFloor(f *testing.F) {
	floor := &Floor{Number: 1, Entry: entry, Writers: []Entry{entry}}
	fuzzObject(f, floor.Key(), floor.Encode(), func(b []byte) (*Floor, error) { return DecodeFloor(volume, 1, b) })
}

func FuzzRoot(f *testing.F) {
	root := &Root{
		Entry: entry, Writers: []Entry{entry}, Data: roaring.Or(pageset.Range(0, 1<<17), roaring.BitmapOf(1<<20, 1<<21)),
		Parts: []PartRef{{ID: PartID(segment), Newest: 7}, {ID: PartID(segment), First: 9, Inherited: true}},
	}
	fuzzObject(f, root.Ref().Key(), root.Encode(), func(b []byte) (*Root, error) { return DecodeRoot(root.Ref(), b) })
}

func FuzzPart(f *testing.F) {
	ref := PartRef{ID: PartID(segment)}
	fuzzObject(f, PartKey(ref.ID), EncodePart(ref.ID, extents), func(b []byte) (*Part, error) { return DecodePart(ref, b) })
}

func FuzzVolume(f *testing.F) {
	v := &Volume{Volume: remote.Volume{ID: volume, Name: "orders", Parent: volume}, Claim: 1, First: &entry}
	fuzzObject(f, VolumeKey(volume), v.Encode(), func(b []byte) (*Volume, error) { return DecodeVolume(volume, b) })
}

func FuzzClaim(f *testing.F) {
	c := &Claim{Name: "orders", Number: 1, Volume: volume}
	fuzzObject(f, c.Key(), c.Encode(), func(b []byte) (*Claim, error) { return DecodeClaim("orders", 1, b) })
}

func FuzzStore(f *testing.F) { fuzzObject(f, StoreKey, NewStore().Bytes, DecodeStore) }

func FuzzReceipt(f *testing.F) {
	store := &Store{secret: make([]byte, secretSize)}
	frames := store.Sign(Receipt{segment, volume, time.Unix(1, 0), extents}).Receipt
	fuzzObject(f, receiptKey, frames[:len(frames)-32], func(b []byte) (Receipt, error) {
		if r, err := store.Accept(volume, remote.Segment{ID: segment, Receipt: b}); err == nil {
			return r, errors.New("accepted with no signature")
		}
		return store.Accept(volume, remote.Segment{ID: segment, Receipt: slices.Concat(b, store.signature(b))})
	})
}

func FuzzKey(f *testing.F) {
	f.Add(RootRef{volume, 1, 7}.Key())
	f.Add(IndexPrefix(volume) + "/")
	f.Fuzz(func(t *testing.T, key string) {
		if ref, err := ParseRootKey(volume, key); err == nil && ref.Key() != key {
			t.Errorf("%q is read as %q", key, ref.Key())
		}
	})
}

func sampleFrames() *Frames {
	var frames Frames
	frames.Add(volume, []pageset.Index{1, 5}, bytes.Repeat([]byte("page"), graft.PageSize/2))
	return &frames
}

func FuzzFrame(f *testing.F) {
	frame := sampleFrames().bytes
	f.Add(frame)
	// Frames that unpack to 32 MiB, with and without saying so.
	var bomb bytes.Buffer
	w, _ := zstd.NewWriter(&bomb, zstd.WithWindowSize(1<<16), zstd.WithEncoderLevel(zstd.SpeedFastest))
	_, _ = w.Write(make([]byte, 1<<20))
	_ = w.Close()
	head := frame[:frameHeaderSize+8]
	f.Add(slices.Concat(head, bytes.Repeat(bomb.Bytes(), 32)))
	f.Add(slices.Concat(head, []byte{0x28, 0xb5, 0x2f, 0xfd, 0xa0, 0, 0, 0, 2, 3, 0, 0x10, 0}))
	f.Fuzz(func(t *testing.T, input []byte) {
		b := binary.BigEndian.AppendUint32(bytes.Clone(input), frameChecksum(input, segment, 8))
		checkDecoder(t, b, func() error {
			return new(Frame).check(FrameRef{SegmentRef{ID: segment}, 8, uint32(len(b))}, b, []Span{{5, 6}})
		})
	})
}

func FuzzSegment(f *testing.F) {
	w := NewSegmentWriter(nil)
	w.ref.ID = segment
	length := w.Append(sampleFrames())[0].Length
	frames := bytes.Clone(w.bytes)
	_, whole := w.Finish()
	if err := CheckSegment(segment, whole, nil); err != nil {
		f.Fatal(err)
	}
	f.Add(whole, length, uint32(0))
	f.Add(frames, length, ^uint32(0))
	f.Fuzz(func(t *testing.T, input []byte, first, second uint32) {
		_, listed := (&SegmentWriter{w.ref, bytes.Clone(input), []uint32{first, second}}).Finish()
		for _, b := range [][]byte{input, listed} {
			checkDecoder(t, b, func() error { return CheckSegment(segment, b, extents[:1]) })
		}
	})
}
