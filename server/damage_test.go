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

// minimalStore returns a volume in a store that has every kind of object, and none that
// the volume does not need.
func minimalStore(t *testing.T) (*memstore.Store, *Volume) {
	store := memstore.New()
	v := volumeWithHistory(t, store, "orders")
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

func verifyReports(t *testing.T, s *Server, id graft.VolumeID, key string) {
	t.Helper()
	problems, err := s.Verify(t.Context(), id, nil)
	if err != nil || len(problems) != 1 || !strings.Contains(problems[0], key) {
		t.Fatalf("verify does not name %s alone: %q, %v", key, problems, err)
	}
}

func TestFlippedBitsAndTruncations(t *testing.T) {
	store, v := minimalStore(t)
	for _, object := range listObjects(t, store, "") {
		whole, err := store.Get(t.Context(), object.Key)
		Must(t, err)
		corrupted := [][]byte{nil, whole[:len(whole)/2], whole[:len(whole)-1], append(bytes.Clone(whole), 0)}
		places := []int{0, 4, 5, 10, len(whole) - 1}
		for i := 0; i < len(whole); i += max(len(whole)/scaled(4, 5000), 1) {
			places = append(places, i)
		}
		for _, i := range places {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 1 << (i % 8)
			corrupted = append(corrupted, flipped)
		}
		for _, data := range corrupted {
			clone := store.Clone()
			Must(t, clone.Put(t.Context(), object.Key, data))
			s := open(t, clone, tinyOptions)
			if err := readCold(t, v.Via(s)); err != nil {
				Fails(t, err, graft.ErrDamaged)
				errorMentions(t, err, object.Key)
			}
			verifyReports(t, s, v.ID(), object.Key)
		}
	}
}

func TestMissingObjects(t *testing.T) {
	store, v := minimalStore(t)
	for _, object := range listObjects(t, store, "") {
		// A log without its newest commit just looks older. A volume without its floor looks
		// as if the commits below the floor were missing.
		if object.Key == format.LogKey(v.ID(), v.Head.LSN) || object.Key == format.FloorKey(v.ID(), 1) {
			continue
		}
		clone := store.Clone()
		Must(t, clone.Delete(t.Context(), object.Key))
		s := open(t, clone, tinyOptions)
		if err := readCold(t, v.Via(s)); err != nil && !strings.HasPrefix(object.Key, "names/") {
			Fails(t, err, graft.ErrDamaged)
			errorMentions(t, err, object.Key)
		}
		verifyReports(t, s, v.ID(), object.Key)
	}
}

func TestObjectsInEachOthersPlaces(t *testing.T) {
	store := memstore.New()
	v := NewVolume(t, open(t, store, tinyOptions), "orders")
	old := v.Prepare(Content{0: 1})
	current := v.Prepare(Content{0: 3})
	v.Apply(current, Content{0: 3})
	data, err := store.Get(t.Context(), format.SegmentKey(old.Segments[0].ID))
	Must(t, err)
	key := format.SegmentKey(current.Segments[0].ID)
	Must(t, store.Put(t.Context(), key, data))
	errorMentions(t, readCold(t, v), key)
}

func TestDamageStopsCollectionUntilTheVolumeIsDeleted(t *testing.T) {
	store, v := minimalStore(t)
	healthy := volumeWithHistory(t, store, "")
	healthy.Checkpoint(4)
	for _, object := range slices.Concat(listObjects(t, store, format.VolumePrefix(v.ID())), listObjects(t, store, format.PartsPrefix)[:1]) {
		clone := store.Clone()
		Must(t, clone.Put(t.Context(), object.Key, []byte("corrupted")))
		s := open(t, clone, tinyOptions)
		_, err := s.Collect(t.Context(), remote.CollectRequest{}, nil)
		if object.Key == format.LogKey(v.ID(), 4) {
			Must(t, err) // the floor's root has the same references
			continue
		}
		Fails(t, err, graft.ErrDamaged)
		errorMentions(t, err, object.Key)
		Equal(t, len(listObjects(t, clone, "")), len(listObjects(t, store, "")))

		Must(t, s.Delete(t.Context(), v.ID(), v.Client))
		Equal(t, CollectNow(t, s).DeletedObjects > 0, true)
		healthy.Via(s).Verify()
	}
}

// addFeature adds a feature to an envelope, as a later release would.
func addFeature(t *testing.T, store *memstore.Store, key string, field protowire.Number) {
	b, err := store.Get(t.Context(), key)
	Must(t, err)
	b = protowire.AppendString(protowire.AppendTag(b[:len(b)-4], field, protowire.BytesType), "encryption")
	b = binary.BigEndian.AppendUint32(b, crc32.Checksum(append([]byte(key), b...), crc32.MakeTable(crc32.Castagnoli)))
	Must(t, store.Put(t.Context(), key, b))
}

func TestUnknownFeatures(t *testing.T) {
	const toRead, toWrite = 1, 2
	store, v := minimalStore(t)
	req := v.Prepare(Content{0: 1})
	root := format.RootRef{Volume: v.ID(), Floor: 1, LSN: 4}.Key()
	for _, key := range []string{format.StoreKey, format.VolumeKey(v.ID()), format.FloorKey(v.ID(), 1), root, format.LogKey(v.ID(), v.Head.LSN)} {
		for _, field := range []protowire.Number{toRead, toWrite} {
			clone := store.Clone()
			addFeature(t, clone, key, field)
			s := open(t, clone, tinyOptions)
			errs := everyWrite(t, s, req)
			if key == root && !errors.Is(errs[len(errs)-1], graft.ErrUnsupported) {
				// Deleting reads no index.
				errs = errs[:len(errs)-1]
				clone = store.Clone()
				addFeature(t, clone, key, field)
				s = open(t, clone, tinyOptions)
			}
			if err := readCold(t, v.Via(s)); field == toRead {
				errs = append(errs, err)
			} else {
				Must(t, err)
			}
			for _, err := range errs {
				Fails(t, err, graft.ErrUnsupported)
				errorMentions(t, err, `"encryption"`)
			}
			Equal(t, len(listObjects(t, clone, "")), len(listObjects(t, store, "")))
		}
	}
}
