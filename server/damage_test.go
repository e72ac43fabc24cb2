package server

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
	"graft/server/internal/format"
)

// lean returns a volume in a store that has every kind of object, and none that
// the volume does not need.
func lean(t *testing.T) (*memstore.Store, *Volume) {
	store := memstore.New()
	v := churned(t, store, "orders")
	v.Checkpoint(4)
	v.Write(Content{3: 1})
	v.Write(Content{11: 10})
	CollectNow(t, v.Remote)
	return store, v
}

// readCold reads a volume as a cold client does.
func readCold(t *testing.T, v *Volume) error {
	if _, err := v.Remote.Lookup(t.Context(), "orders"); err != nil {
		return err
	}
	g, err := v.Remote.PullGraft(t.Context(), remote.PullRequest{From: graft.Snapshot{Volume: v.ID()}})
	if err != nil {
		return err
	}
	Equal(t, g.To, v.Head)
	got, err := v.Read(pageset.Range(0, 100))
	if err == nil {
		SamePages(t, got, v.Content.Set())
	}
	return err
}

func verifyNames(t *testing.T, s *Server, id graft.VolumeID, key string) {
	t.Helper()
	problems, err := s.Verify(t.Context(), id, nil)
	if err != nil || len(problems) != 1 || !strings.Contains(problems[0], key) {
		t.Fatalf("verify does not name %s alone: %q, %v", key, problems, err)
	}
}

func TestFlippedBitsAndCuts(t *testing.T) {
	store, v := lean(t)
	for _, object := range objects(t, store, "") {
		whole, err := store.Get(t.Context(), object.Key)
		Must(t, err)
		spoilt := [][]byte{nil, whole[:len(whole)/2], whole[:len(whole)-1], append(bytes.Clone(whole), 0)}
		places := []int{0, 4, 5, 10, len(whole) - 1}
		for i := 0; i < len(whole); i += max(len(whole)/scaled(4, 5000), 1) {
			places = append(places, i)
		}
		for _, i := range places {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 1 << (i % 8)
			spoilt = append(spoilt, flipped)
		}
		for _, data := range spoilt {
			clone := store.Clone()
			Must(t, clone.Put(t.Context(), object.Key, data))
			s := open(t, clone, tiny)
			if err := readCold(t, v.Via(s)); err != nil {
				Fails(t, err, graft.ErrDamaged)
				names(t, err, object.Key)
			}
			verifyNames(t, s, v.ID(), object.Key)
		}
	}
}

func TestMissingObjects(t *testing.T) {
	store, v := lean(t)
	for _, object := range objects(t, store, "") {
		// Without its newest commit a log looks as it did before that, and without
		// its floor as if the commits below that were lost.
		if object.Key == format.LogKey(v.ID(), v.Head.LSN) || object.Key == format.FloorKey(v.ID(), 1) {
			continue
		}
		clone := store.Clone()
		Must(t, clone.Delete(t.Context(), object.Key))
		s := open(t, clone, tiny)
		if err := readCold(t, v.Via(s)); err != nil && !strings.HasPrefix(object.Key, "names/") {
			Fails(t, err, graft.ErrDamaged)
			names(t, err, object.Key)
		}
		verifyNames(t, s, v.ID(), object.Key)
	}
}

func TestObjectsInEachOthersPlaces(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, tiny), "orders")
	old := v.Prepare(Content{0: 1})
	current := v.Prepare(Content{0: 3})
	v.Apply(current, Content{0: 3})
	data, err := store.Get(t.Context(), format.SegmentKey(old.Segments[0].ID))
	Must(t, err)
	key := format.SegmentKey(current.Segments[0].ID)
	Must(t, store.Put(t.Context(), key, data))
	names(t, readCold(t, v), key)
}

func TestDamageStopsCollectionUntilTheVolumeIsDeleted(t *testing.T) {
	store, v := lean(t)
	healthy := churned(t, store, "")
	healthy.Checkpoint(4)
	for _, object := range slices.Concat(objects(t, store, format.VolumePrefix(v.ID())), objects(t, store, format.PartsPrefix)[:1]) {
		clone := store.Clone()
		Must(t, clone.Put(t.Context(), object.Key, []byte("spoilt")))
		s := open(t, clone, tiny)
		_, err := s.Collect(t.Context(), remote.CollectRequest{}, nil)
		if object.Key == format.LogKey(v.ID(), 4) {
			Must(t, err) // the floor's root stands for it
			continue
		}
		Fails(t, err, graft.ErrDamaged)
		names(t, err, object.Key)
		Equal(t, len(objects(t, clone, "")), len(objects(t, store, "")))

		Must(t, s.Delete(t.Context(), v.ID(), v.Client))
		Equal(t, CollectNow(t, s).DeletedObjects > 0, true)
		healthy.Via(s).Verify()
	}
}

// demand adds a feature to an envelope, as a later release would.
func demand(t *testing.T, store *memstore.Store, key string, field protowire.Number) {
	b, err := store.Get(t.Context(), key)
	Must(t, err)
	b = protowire.AppendString(protowire.AppendTag(b[:len(b)-4], field, protowire.BytesType), "encryption")
	b = binary.BigEndian.AppendUint32(b, crc32.Checksum(append([]byte(key), b...), crc32.MakeTable(crc32.Castagnoli)))
	Must(t, store.Put(t.Context(), key, b))
}

func TestUnknownFeatures(t *testing.T) {
	const toRead, toWrite = 1, 2
	store, v := lean(t)
	req := v.Prepare(Content{0: 1})
	root := format.RootRef{Volume: v.ID(), Floor: 1, LSN: 4}.Key()
	for _, key := range []string{format.StoreKey, format.VolumeKey(v.ID()), format.FloorKey(v.ID(), 1), root, format.LogKey(v.ID(), v.Head.LSN)} {
		for _, field := range []protowire.Number{toRead, toWrite} {
			clone := store.Clone()
			demand(t, clone, key, field)
			s := open(t, clone, tiny)
			errs := everyWrite(t, s, req)
			if key == root && !errors.Is(errs[len(errs)-1], graft.ErrUnsupported) {
				// Deleting reads no index.
				errs = errs[:len(errs)-1]
				clone = store.Clone()
				demand(t, clone, key, field)
				s = open(t, clone, tiny)
			}
			if err := readCold(t, v.Via(s)); field == toRead {
				errs = append(errs, err)
			} else {
				Must(t, err)
			}
			for _, err := range errs {
				Fails(t, err, graft.ErrUnsupported)
				names(t, err, `"encryption"`)
			}
			Equal(t, len(objects(t, clone, "")), len(objects(t, store, "")))
		}
	}
}
