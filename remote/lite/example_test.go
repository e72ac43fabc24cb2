package lite_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"graft"
	"graft/remote/lite"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// scratchVolume makes a volume in a new directory, and returns it with a function that
// removes the directory.
func scratchVolume(ctx context.Context) (*lite.Volume, func()) {
	dir, err := os.MkdirTemp("", "graft-example")
	check(err)
	client, err := lite.Open("file://" + dir)
	check(err)
	volume, err := client.Create(ctx, "notes")
	check(err)
	return volume, func() { check(errors.Join(client.Close(), os.RemoveAll(dir))) }
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "graft-example")
	check(err)
	defer os.RemoveAll(dir)

	client, err := lite.Open("file://" + dir) // or s3://bucket/prefix, or https://host
	check(err)
	defer client.Close()
	volume, err := client.Create(ctx, "notes")
	check(err)

	for _, text := range []string{"first\n", "second\n"} {
		_, err = volume.Update(ctx, func(tx *lite.Tx) error {
			_, err := tx.WriteAt([]byte(text), tx.Size())
			return err
		})
		check(err)
	}

	past, err := volume.Reader(ctx, graft.Point{LSN: 1})
	check(err)
	_, err = io.Copy(os.Stdout, io.NewSectionReader(past, 0, past.Size()))
	check(err)
	// Output: first
}

// A counter that any number of programs can increment without losing an update.
func ExampleVolume_Update() {
	ctx := context.Background()
	volume, remove := scratchVolume(ctx)
	defer remove()

	for range 3 {
		var count uint64
		snapshot, err := volume.Update(ctx, func(tx *lite.Tx) error {
			counter := make([]byte, 8)
			if _, err := tx.ReadAt(counter, 0); err != nil && !errors.Is(err, io.EOF) {
				return err
			}
			count = binary.BigEndian.Uint64(counter) + 1
			_, err := tx.WriteAt(binary.BigEndian.AppendUint64(nil, count), 0)
			return err
		})
		check(err)
		fmt.Println("commit", snapshot.LSN, "holds", count)
	}
	// Output:
	// commit 1 holds 1
	// commit 2 holds 2
	// commit 3 holds 3
}

// When two transactions begin on the same commit, only the first to commit succeeds.
func ExampleTx_Commit() {
	ctx := context.Background()
	volume, remove := scratchVolume(ctx)
	defer remove()

	first, err := volume.Begin(ctx)
	check(err)
	second, err := volume.Begin(ctx)
	check(err)
	for _, tx := range []*lite.Tx{first, second} {
		check(tx.Truncate(100))
		snapshot, err := tx.Commit(ctx)
		if conflict, ok := errors.AsType[*lite.ConflictError](err); ok {
			fmt.Println("commit", conflict.Base.LSN, "is no longer the newest")
			continue
		}
		check(err)
		fmt.Println("made commit", snapshot.LSN)
	}
	// Output:
	// made commit 1
	// commit 0 is no longer the newest
}
