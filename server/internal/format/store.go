package format

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"graft"
	"graft/remote"
	"graft/server/internal/format/pb"
)

const secretSize = 32

// A Store is the object at StoreKey.
type Store struct {
	Features
	id     [16]byte
	secret []byte
	// Bytes is the object as it is stored.
	Bytes []byte
}

// NewStore returns the object for a new store.
func NewStore() *Store {
	s := &Store{secret: make([]byte, secretSize)}
	_, _ = rand.Read(s.id[:]) // never fails
	_, _ = rand.Read(s.secret)
	s.Bytes = seal(StoreKey, kindStore, s.id, &pb.Store{Secret: s.secret})
	return s
}

// DecodeStore reads the object at StoreKey.
func DecodeStore(b []byte) (*Store, error) {
	var in pb.Store
	h, err := open(StoreKey, kindStore, b, &in)
	if err != nil {
		return nil, err
	}
	if len(in.GetSecret()) != secretSize {
		return nil, Damaged(StoreKey, "it has no secret")
	}
	return &Store{h.Features, h.id, in.GetSecret(), b}, nil
}

// A Receipt is the pagestore's signed statement that it wrote frames for a volume. The
// client passes it on to the metastore in remote.Segment.Receipt:
//
//	+------------------------+---------------------------------------+
//	| envelope of pb.Receipt | HMAC-SHA256 under the store's secret  |
//	+------------------------+---------------------------------------+
//
// The metastore can therefore trust the extents without reading the segment.
type Receipt struct {
	Segment remote.SegmentID
	Volume  graft.VolumeID
	// Time is when the segment was last known to have no garbage collection mark.
	Time    time.Time
	Extents []Extent
}

const receiptKey = "receipt"

// ErrOtherStore means that a receipt was signed by a different store.
var ErrOtherStore = fmt.Errorf("%w: the pages were uploaded to another store, and %w", graft.ErrUnavailable, remote.ErrUploadAgain)

func (s *Store) signature(b []byte) []byte {
	mac := hmac.New(sha256.New, s.secret)
	mac.Write(b)
	return mac.Sum(nil)
}

// Sign encodes and signs a receipt for the client.
func (s *Store) Sign(r Receipt) remote.Segment {
	b := seal(receiptKey, kindReceipt, r.Segment, &pb.Receipt{
		Store: s.id[:], Volume: r.Volume[:], UnixNanos: r.Time.UnixNano(), Extents: encodeExtents(r.Extents),
	})
	return remote.Segment{ID: r.Segment, Receipt: append(b, s.signature(b)...)}
}

// Accept returns the receipt if this store signed it for that volume.
func (s *Store) Accept(volume graft.VolumeID, segment remote.Segment) (Receipt, error) {
	invalid := fmt.Errorf("%w: the frames of segment %s are not as the pagestore gave them", graft.ErrInvalid, segment.ID)
	end := max(len(segment.Receipt)-sha256.Size, 0)
	var in pb.Receipt
	h, err := open(receiptKey, kindReceipt, segment.Receipt[:end], &in)
	switch {
	case errors.Is(err, graft.ErrUnsupported):
		return Receipt{}, err
	case err != nil || h.id != segment.ID:
		return Receipt{}, invalid
	case string(in.GetStore()) != string(s.id[:]):
		return Receipt{}, ErrOtherStore
	case !hmac.Equal(segment.Receipt[end:], s.signature(segment.Receipt[:end])):
		return Receipt{}, invalid
	case string(in.GetVolume()) != string(volume[:]):
		return Receipt{}, fmt.Errorf("%w: the frames of segment %s were written for another volume than %s", graft.ErrDenied, segment.ID, volume)
	}
	extents, err := decodeExtents(in.GetExtents())
	if err != nil {
		return Receipt{}, invalid
	}
	return Receipt{segment.ID, volume, time.Unix(0, in.GetUnixNanos()), extents}, nil
}
