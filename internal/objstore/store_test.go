package objstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/s3test"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func want(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func collect[T any](t *testing.T, entries iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for entry, err := range entries {
		want(t, err, nil)
		all = append(all, entry)
	}
	return all
}

func firstError[T any](entries iter.Seq2[T, error]) error {
	for _, err := range entries {
		if err != nil {
			return err
		}
	}
	return nil
}

func keysOf(t *testing.T, s Store, prefix string, limit int) (keys []string) {
	t.Helper()
	for _, object := range collect(t, s.List(t.Context(), prefix, limit)) {
		keys = append(keys, object.Key)
	}
	return keys
}

func wantList(t *testing.T, got []string, expected ...string) {
	t.Helper()
	if !slices.Equal(got, expected) {
		t.Fatalf("listed %q, want %q", got, expected)
	}
}

func TestStores(t *testing.T) {
	s3 := s3test.Start(t)
	for name, test := range map[string]func(*testing.T, Store){
		"read": testRead, "write": testWrite, "race": testCreateRace, "list": testList,
		"keys": testBadKeys, "large": testLargeCreate, "cancel": testCancel,
	} {
		t.Run("dir/"+name, func(t *testing.T) {
			test(t, must(OpenDir(filepath.Join(t.TempDir(), "not", "yet"))))
		})
		t.Run("s3/"+name, func(t *testing.T) {
			test(t, must(Open(s3.URL(s3test.Bucket+"/some/"+name), s3.Credentials())))
		})
	}
}

func testRead(t *testing.T, s Store) {
	ctx := t.Context()
	p := make([]byte, 3)
	for range 2 { // first with an empty store, then with one that holds an object
		for _, key := range []string{"missing", "a", "a/b/c"} {
			_, err := s.Get(ctx, key)
			want(t, err, ErrNoObject)
			_, err = s.Stat(ctx, key)
			want(t, err, ErrNoObject)
			want(t, ReadAt(ctx, s, key, 0, p), ErrNoObject)
		}
		want(t, s.Put(ctx, "a/b", []byte("0123456789")), nil)
	}
	for offset, expected := range map[int64]string{0: "012", 4: "456", 7: "789"} {
		want(t, ReadAt(ctx, s, "a/b", offset, p), nil)
		if string(p) != expected {
			t.Errorf("at %d: %q", offset, p)
		}
	}
	for _, offset := range []int64{8, 10, 99} {
		want(t, ReadAt(ctx, s, "a/b", offset, p), graft.ErrDamaged)
	}
	want(t, s.Create(ctx, "empty", nil), nil)
	for key, size := range map[string]int{"a/b": 10, "empty": 0} {
		object := must(s.Stat(ctx, key))
		if object.Key != key || object.Size != int64(size) || time.Since(object.Modified).Abs() > time.Hour || len(must(s.Get(ctx, key))) != size {
			t.Errorf("%s is %+v", key, object)
		}
	}
}

func testWrite(t *testing.T, s Store) {
	ctx := t.Context()
	holds := func(expected string) {
		t.Helper()
		if got := must(s.Get(ctx, "x/y/z")); string(got) != expected {
			t.Fatalf("holds %q, want %q", got, expected)
		}
	}
	want(t, s.Delete(ctx, "x/y/z"), nil)
	want(t, s.Create(ctx, "x/y/z", []byte("first")), nil)
	want(t, s.Create(ctx, "x/y/z", []byte("second")), ErrObjectExists)
	holds("first")
	want(t, s.Put(ctx, "x/y/z", []byte("third")), nil)
	holds("third")
	want(t, s.Delete(ctx, "x/y/z"), nil)
	wantList(t, collect(t, s.Folders(ctx, "x/")))
	want(t, s.Create(ctx, "x/y/z", []byte("fourth")), nil)
	holds("fourth")
}

func testCreateRace(t *testing.T, s Store) {
	for round := range 10 {
		key := fmt.Sprintf("race/%d/key", round)
		errs := make([]error, 8)
		var writers sync.WaitGroup
		for i := range errs {
			writers.Go(func() { errs[i] = s.Create(t.Context(), key, []byte{byte(i)}) })
		}
		writers.Wait()
		winner := int(must(s.Get(t.Context(), key))[0])
		for i, err := range errs {
			if i == winner {
				want(t, err, nil)
			} else {
				want(t, err, ErrObjectExists)
			}
		}
	}
}

func testList(t *testing.T, s Store) {
	wantList(t, keysOf(t, s, "n/", 0))
	// "-" and "." sort before "/", and "0" after it.
	keys := []string{"n/a-b/1", "n/a.c", "n/a/1", "n/a/2/deep", "n/a0/1", "n/b", "nn/1"}
	for _, key := range slices.Backward(keys) {
		want(t, s.Create(t.Context(), key, []byte(key)), nil)
	}
	wantList(t, keysOf(t, s, "n/", 0), keys[:6]...)
	wantList(t, keysOf(t, s, "n/", 3), keys[:3]...)
	wantList(t, keysOf(t, s, "n/a/", 5), keys[2:4]...)
	wantList(t, collect(t, s.Folders(t.Context(), "n/")), "a-b", "a", "a0")
	for object, err := range s.List(t.Context(), "n/", 0) {
		if err != nil || object.Size != int64(len(keys[0])) || object.Modified.IsZero() {
			t.Errorf("listed %+v, %v", object, err)
		}
		break
	}
}

func testBadKeys(t *testing.T, s Store) {
	ctx := t.Context()
	for _, key := range []string{"..", "../x", "a/../../x", "/x", "a//b", "a/./b", `a\..\x`, ".drafts/x", "a\x00b", "a\x1b[2J", "\xff"} {
		_, getErr := s.Get(ctx, key)
		_, statErr := s.Stat(ctx, key)
		for _, err := range []error{
			getErr, statErr, ReadAt(ctx, s, key, 0, make([]byte, 1)), s.Create(ctx, key, nil), s.Put(ctx, key, nil), s.Delete(ctx, key),
			firstError(s.List(ctx, key+"/", 0)), firstError(s.Folders(ctx, key+"/")),
		} {
			want(t, err, graft.ErrInvalid)
		}
	}
}

// minio's Client would split an upload of this size, and drop its If-None-Match.
func testLargeCreate(t *testing.T, s Store) {
	first := bytes.Repeat([]byte("1"), 17<<20)
	want(t, s.Create(t.Context(), "large", first), nil)
	want(t, s.Create(t.Context(), "large", make([]byte, len(first))), ErrObjectExists)
	if !bytes.Equal(must(s.Get(t.Context(), "large")), first) {
		t.Error("the second Create replaced the object")
	}
}

func testCancel(t *testing.T, s Store) {
	want(t, s.Create(t.Context(), "a/b", nil), nil)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := s.Get(ctx, "a/b")
	want(t, err, context.Canceled)
	want(t, firstError(s.List(ctx, "a/", 0)), context.Canceled)
	want(t, firstError(s.Folders(ctx, "a/")), context.Canceled)
}

func writeFile(t *testing.T, path string) {
	t.Helper()
	want(t, os.MkdirAll(filepath.Dir(path), 0o777), nil)
	want(t, os.WriteFile(path, nil, 0o666), nil)
}
