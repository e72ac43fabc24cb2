package format

import (
	"errors"

	"graft"
	"graft/remote"
	"graft/server/internal/format/pb"
)

// A Volume is the object that makes a volume exist.
type Volume struct {
	Features
	remote.Volume
	// Claim is the number under which Name is claimed. The volume has the
	// name only if that claim holds the volume's id.
	Claim uint64
	// First is commit 1 if the volume was forked from a commit, and otherwise nil.
	First *Entry
	// Abandoned means that garbage collection wrote this object, to end a fork that was
	// never finished.
	Abandoned bool
}

// Encode returns the object at VolumeKey(v.ID).
func (v *Volume) Encode() []byte {
	out := &pb.Volume{Name: v.Name, Claim: v.Claim, Parent: idBytes(v.Parent), Owner: idBytes(v.Owner), Abandoned: v.Abandoned}
	if v.First != nil {
		out.First = v.First.encode()
	}
	return seal(VolumeKey(v.ID), kindVolume, v.ID, out)
}

// DecodeVolume reads the object at VolumeKey(id).
func DecodeVolume(id graft.VolumeID, b []byte) (*Volume, error) {
	key := VolumeKey(id)
	var in pb.Volume
	h, err := open(key, kindVolume, b, &in)
	if err != nil {
		return nil, err
	}
	v := &Volume{Features: h.Features, Volume: remote.Volume{ID: id, Name: in.GetName()}, Claim: in.GetClaim(), Abandoned: in.GetAbandoned()}
	err = errors.Join(v.Parent.UnmarshalBinary(in.GetParent()), v.Owner.UnmarshalBinary(in.GetOwner()))
	if err == nil && in.GetFirst() != nil {
		v.First = new(Entry)
		*v.First, err = decodeEntry(id, in.GetFirst())
	}
	if err != nil || h.id != id || v.Name != "" && remote.CheckName(v.Name) != nil {
		return nil, Damaged(key, "it describes no valid volume")
	}
	return v, nil
}

// A Claim gives a name to a volume.
type Claim struct {
	Features
	Name   string
	Number uint64
	Volume graft.VolumeID
}

// Key returns the claim's key.
func (c *Claim) Key() string { return NameKey(c.Name, c.Number) }

// Encode returns the object.
func (c *Claim) Encode() []byte { return seal(c.Key(), kindName, c.Volume, nil) }

// DecodeClaim reads the object at NameKey(name, n).
func DecodeClaim(name string, n uint64, b []byte) (*Claim, error) {
	c := &Claim{Name: name, Number: n}
	h, err := open(c.Key(), kindName, b, nil)
	if err != nil {
		return nil, err
	}
	if c.Volume.UnmarshalBinary(h.id[:]) != nil || c.Volume.IsZero() {
		return nil, Damaged(c.Key(), "it names no volume")
	}
	c.Features = h.Features
	return c, nil
}

// EncodeMark returns the object at a key under MarksPrefix. Only the date that
// the store gives the object matters, so there is no decoder.
func EncodeMark(key string) []byte { return seal(key, kindMark, [16]byte{}, nil) }
