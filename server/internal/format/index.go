package format

import (
	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/server/internal/format/pb"
)

// A Root is the top of the page index at one commit.
type Root struct {
	Features
	// Floor is the number of the floor under which the root is valid.
	Floor uint64
	Entry
	// Writers has the last commit of each recent client, oldest first.
	Writers []Entry
	// Data has the pages that are not holes.
	Data *roaring.Bitmap
	// Parts are in ascending order from page 0. Each covers the pages up to the next
	// part's First.
	Parts []PartRef
}

// A PartRef is a root's entry for a part.
type PartRef struct {
	ID    PartID
	First uint64
	// Newest is the highest LSN in the part.
	Newest graft.LSN
	// Size is the object's size in bytes.
	Size uint64
	// Inherited marks a part that was written for a volume of which this one is a
	// fork. All its LSNs are read as 1.
	Inherited bool
}

// Ref returns the reference to the root.
func (r *Root) Ref() RootRef { return RootRef{r.Snapshot.Volume, r.Floor, r.Snapshot.LSN} }

// PartSpan returns the pages that the ith part covers.
func (r *Root) PartSpan(i int) Span {
	if i+1 < len(r.Parts) {
		return Span{r.Parts[i].First, r.Parts[i+1].First}
	}
	return Span{r.Parts[i].First, pageset.End}
}

// Encode returns the object.
func (r *Root) Encode() []byte {
	out := &pb.Root{Entry: r.encode(), Writers: encodeEntries(r.Writers), Data: pageset.Encode(r.Data)}
	for _, p := range r.Parts {
		out.Parts = append(out.Parts, &pb.PartRef{
			Id: p.ID[:], FirstPage: uint32(p.First), NewestLsn: uint64(p.Newest), Size: p.Size, Inherited: p.Inherited,
		})
	}
	return seal(r.Ref().Key(), kindRoot, r.Snapshot.Commit, out)
}

// DecodeRoot reads the object at ref.Key().
func DecodeRoot(ref RootRef, b []byte) (*Root, error) {
	key := ref.Key()
	var in pb.Root
	h, err := open(key, kindRoot, b, &in)
	if err != nil {
		return nil, err
	}
	r := &Root{Features: h.Features, Floor: ref.Floor}
	r.Entry, err = decodeEntry(ref.Volume, in.GetEntry())
	if err == nil {
		r.Writers, err = decodeEntries(ref.Volume, in.GetWriters())
	}
	if err != nil || r.Snapshot.LSN != ref.LSN {
		return nil, Damaged(key, errEntry.Error())
	}
	r.Data, err = pageset.Decode(in.GetData())
	if err != nil {
		return nil, Damaged(key, "its set of pages is malformed")
	}
	for i, p := range in.GetParts() {
		var id remote.SegmentID
		first := uint64(p.GetFirstPage())
		if id.UnmarshalBinary(p.GetId()) != nil || id.IsZero() || i == 0 && first != 0 || i > 0 && first <= r.Parts[i-1].First {
			return nil, Damaged(key, "its list of parts is malformed")
		}
		r.Parts = append(r.Parts, PartRef{PartID(id), first, graft.LSN(p.GetNewestLsn()), p.GetSize(), p.GetInherited()})
	}
	return r, nil
}

// A Part is a piece of an index. A page that it leaves out has been a hole
// since the volume began.
type Part struct {
	Features
	Extents []Extent
}

// EncodePart returns the object at PartKey(id).
func EncodePart(id PartID, extents []Extent) []byte {
	return seal(PartKey(id), kindPart, id, encodeExtents(extents))
}

// DecodePart reads the object at PartKey(ref.ID). If ref is inherited, it sets all LSNs
// to 1.
func DecodePart(ref PartRef, b []byte) (*Part, error) {
	key := PartKey(ref.ID)
	var in pb.Extents
	h, err := open(key, kindPart, b, &in)
	if err != nil {
		return nil, err
	}
	extents, err := decodeExtents(&in)
	if err != nil {
		return nil, Damaged(key, err.Error())
	}
	if ref.Inherited {
		for i := range extents {
			extents[i].LSN = 1
		}
	}
	return &Part{h.Features, extents}, nil
}
